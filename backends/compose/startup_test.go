package compose_test

import (
	"testing"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
)

func crashLoop(t *testing.T) {
	p := newProject(t, map[string]string{
		"compose.yaml": "services: {app: {image: IMAGE, restart: always, command: sh -c 'echo no config; exit 7'}}",
	})
	_, err := p.Create(t.Context(), p.spec)
	testbed.WantErr(t, err, container.ErrNotReady, "service app: it keeps exiting, last with status 7", "no config")
}
