package state_test

import (
	"os"
	"path/filepath"
	"testing"

	"go.uber.org/goleak"

	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/state"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestStoreIsPrivateAndVersioned(t *testing.T) {
	dir := testbed.Store(t).Dir()
	info, err := os.Stat(dir)
	testbed.Check(t, err)
	testbed.Equal(t, "mode", info.Mode().Perm(), 0o700)
	testbed.Check(t, os.WriteFile(filepath.Join(dir, "format"), []byte("belay-store 2\n"), 0o600))
	_, err = state.Open(dir)
	testbed.WantErr(t, err, state.ErrNewerFormat, "upgrade")
}
