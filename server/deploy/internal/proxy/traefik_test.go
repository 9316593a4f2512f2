package proxy

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/belay-run/belay/internal/testbed"
)

var errNoForm = errors.New("it has no form in YAML")

type formless struct{}

func (formless) MarshalYAML() (any, error) { return nil, errNoForm }

func TestTraefikKeepsItsRoutesAfterAFailure(t *testing.T) {
	file := filepath.Join(t.TempDir(), "routes.yml")
	testbed.Check(t, replaceYAML(file, "the routes"))
	testbed.WantErr(t, replaceYAML(file, formless{}), errNoForm)
	text, err := os.ReadFile(file)
	testbed.Check(t, err)
	testbed.Contains(t, string(text), "the routes")
}
