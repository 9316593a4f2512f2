package notify

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/rs/zerolog"

	"github.com/belay-run/belay/server/deploy/internal/config"
	"github.com/belay-run/belay/state"
)

func TestOpenRefusesAndKeepsAnEventOfALaterRelease(t *testing.T) {
	dir := t.TempDir()
	file := filepath.Join(dir, "outbox", "a")
	if err := errors.Join(os.Mkdir(filepath.Dir(file), 0o700), os.WriteFile(file, []byte(`{"v":2,"id":"a","user":{}}`), 0o600)); err != nil {
		t.Fatal(err)
	}
	if _, err := Open(config.Default(), dir, zerolog.Nop()); !errors.Is(err, state.ErrNewerFormat) {
		t.Errorf("Open returned %v, want ErrNewerFormat", err)
	}
	if _, err := os.Stat(file); err != nil {
		t.Errorf("the event is lost: %v", err)
	}
}
