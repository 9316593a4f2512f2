package dockerbox

import (
	"context"
	"io"
	"strings"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/guest"
)

// checkSharedFiles makes sure that commands and the daemon see each other's
// writes. A runtime with a kernel of its own may keep them apart, and every
// snapshot would then be empty without a word.
func (m *single) checkSharedFiles(ctx context.Context) error {
	if !m.HasInit {
		return fault.Newf(container.ErrUnavailable, "the runtime %s needs belay-init; %s", m.daemon.Runtime, guest.HowToInstall)
	}
	const file = "/.belay-check"
	// grow adds a byte to the file, and removes it once it has three. It exits with the length that it found.
	grow := func() (int, error) {
		process, err := m.Start(ctx, sandbox.Command{Argv: []string{guest.Path, "grow", file}, Dir: "/", Stdout: io.Discard, Stderr: io.Discard})
		if err != nil {
			return 0, err
		}
		exit, err := process.Wait()
		return exit.Code, err
	}
	if _, err := grow(); err != nil {
		return err
	}
	var outside int64
	_ = m.CopyOut(ctx, file, func(e fstree.Entry, _ io.Reader) error { outside = e.Size; return nil }) // absent counts as empty
	err := m.CopyIn(ctx, fstree.Owner{}, func(sink fstree.Sink) error {
		return sink(fstree.Entry{Path: fstree.Rel(file), Meta: fstree.Meta{Kind: fstree.File, Mode: 0o600, Size: 3}}, strings.NewReader("..."))
	})
	if err != nil {
		return err
	}
	inside, err := grow()
	if err == nil && (outside != 1 || inside != 3) {
		err = fault.Newf(container.ErrUnavailable, "under the runtime %s, Docker and the sandbox do not see each other's writes, so no snapshot would be right; "+
			"for gVisor, put --overlay2=none and --file-access=shared in its runtimeArgs", m.daemon.Runtime)
	}
	return err
}
