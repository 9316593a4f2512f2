package compose

import (
	"context"
	"path"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/container"
)

var _ container.Surveyor = (*Backend)(nil)

// Survey implements container.Surveyor. In a lab, the service's own command is among the processes.
func (b *Backend) Survey(ctx context.Context, h container.Handle) (container.Survey, error) {
	l := b.labOf(h)
	if l == nil {
		return b.singles.Survey(ctx, h)
	}
	box, err := l.box(ctx, h.Service)
	if err != nil {
		return container.Survey{}, err
	}
	processes, err := box.Processes(ctx)
	if err != nil {
		return container.Survey{}, err
	}
	return container.Survey{Processes: processes, Excluded: l.unsaved()}, nil
}

// unsaved returns container.Survey.Excluded. A volume's paths are those in the container that it is read through.
func (l *lab) unsaved() []string {
	if len(l.manifest.Settings.Exclude) == 0 {
		return nil
	}
	l.saving.Lock()
	defer l.saving.Unlock()
	var paths []string
	for _, t := range l.trees {
		for _, p := range t.chain.Unsaved() {
			paths = append(paths, path.Join(t.root, p))
		}
	}
	return sandbox.Nearest(paths)
}
