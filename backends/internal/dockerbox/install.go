package dockerbox

import (
	"bytes"
	"context"
	"io"
	"os"
	"path"

	dockercontainer "github.com/docker/docker/api/types/container"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/guest"
	"github.com/belay-run/belay/internal/tarstream"
)

// Install fills the volume that a created container has at guest.Dir. It reports
// whether guest.Path is belay-init, and not a stand-in that can only "hold".
func (d *Daemon) Install(ctx context.Context, id string) (hasInit bool, err error) {
	arch, err := d.Arch(ctx)
	if err != nil {
		return false, err
	}
	var program []byte
	if hasInit = d.HasInit(); hasInit {
		program, err = os.ReadFile(d.initPath)
	} else {
		program, err = standIn(arch)
	}
	if err != nil {
		return false, err
	}
	return hasInit, d.Put(ctx, id, guest.Dir, false, func(sink fstree.Sink) error {
		if err := sink(programEntry(path.Base(guest.Path), program), bytes.NewReader(program)); err != nil {
			return err
		}
		return sink(fstree.Entry{Path: path.Base(container.ScratchDir), Meta: fstree.Meta{Kind: fstree.Dir, Mode: 0o777}}, nil)
	})
}

func programEntry(p string, program []byte) fstree.Entry {
	return fstree.Entry{Path: p, Meta: fstree.Meta{Kind: fstree.File, Mode: 0o755, Size: int64(len(program))}}
}

// Put has the daemon unpack entries below dir.
func (d *Daemon) Put(ctx context.Context, id, dir string, mayChangeType bool, entries fstree.Stream) error {
	return ctxio.Pipe(
		func(w io.Writer) error { return tarstream.Write(w, tarstream.Plain, entries) },
		func(r io.Reader) error {
			options := dockercontainer.CopyToContainerOptions{AllowOverwriteDirWithFile: mayChangeType}
			return d.Classify("write files", d.Client.CopyToContainer(ctx, id, dir, r, options))
		})
}
