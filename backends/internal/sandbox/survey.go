package sandbox

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/procs"
)

// maxExcluded is how many paths a container.Survey has at most.
const maxExcluded = 10

// Survey implements container.Surveyor.
func (b *Backend) Survey(ctx context.Context, h container.Handle) (container.Survey, error) {
	box, err := b.box(h)
	if err != nil {
		return container.Survey{}, err
	}
	processes, err := box.Processes(ctx)
	if err != nil {
		return container.Survey{}, err
	}
	survey := container.Survey{Processes: processes}
	if len(box.settings.Exclude) > 0 {
		box.history.mu.Lock()
		defer box.history.mu.Unlock()
		survey.Excluded = Nearest(box.history.chain.Unsaved())
	}
	return survey, nil
}

// Processes returns container.Survey.Processes.
func (b *Box) Processes(ctx context.Context) ([]container.Process, error) {
	ctx, done, err := b.use(ctx)
	if err != nil {
		return nil, err
	}
	defer done()
	found, err := b.machine.Processes(ctx)
	if err != nil {
		return nil, fmt.Errorf("list the sandbox's processes: %w", err)
	}
	return publish(found), nil
}

// publish gives processes the form that container.Process promises.
func publish(found []procs.Process) []container.Process {
	byID := map[int]procs.Process{}
	for _, p := range found {
		byID[p.ID] = p
	}
	var processes []container.Process
	for _, p := range found {
		parent, listed := byID[p.Parent]
		// In a lab, PID 1 is the service itself, and adopts what commands leave behind.
		adopted := p.Parent == 1 && p.Tagged && !parent.Tagged
		if !listed || adopted {
			p.Parent = 0
		}
		processes = append(processes, container.Process{ID: p.ID, Parent: p.Parent, Name: shortName(p.Name)})
	}
	slices.SortFunc(processes, func(a, b container.Process) int { return cmp.Compare(a.ID, b.ID) })
	return processes
}

// shortName cuts off what a program such as npm adds to its own name, which may be its arguments.
func shortName(name string) string {
	name, _, _ = strings.Cut(strings.TrimSpace(name), " ")
	return strings.ToValidUTF8(strings.TrimSuffix(name, ":"), "")
}

// Unsaved returns the absolute paths that the last scan left out at the user's
// wish, and that are not as they were when the chain began.
func (c *Chain) Unsaved() []string {
	var paths []string
	for p, mark := range c.tree.Omissions() {
		if mark == fstree.Written || mark != c.omittedAtFirst[p] {
			paths = append(paths, fstree.Abs(p))
		}
	}
	return paths
}

// Nearest returns those of paths that go into container.Survey.Excluded.
func Nearest(paths []string) []string {
	slices.SortFunc(paths, func(a, b string) int {
		return cmp.Or(cmp.Compare(strings.Count(a, "/"), strings.Count(b, "/")), cmp.Compare(a, b))
	})
	paths = slices.Compact(paths)
	return paths[:min(len(paths), maxExcluded)]
}
