package guest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os/signal"
	"path"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/procs"
	"github.com/belay-run/belay/internal/rootfs"
)

// serveSidecar answers calls until its input ends. It holds no state that the
// host needs, since root in the sandbox can kill it.
func serveSidecar(in io.Reader, out io.Writer) error {
	signal.Ignore()
	if err := unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0); err != nil {
		return err
	}
	s := sidecarServer{wire: newWire(in, out), scans: map[string]*fstree.Node{}}
	for {
		req, err := s.wire.receive()
		if err != nil {
			return nil //nolint:nilerr // the host hung up, which is how it says stop
		}
		reply, files := new(message), &inbound{wire: s.wire}
		if err = s.handle(req, files, reply); errors.Is(err, errSandboxExited) {
			return err // and hang up, as the kernel is about to make this process do
		}
		if req.Op == opApply || req.Op == opCopyIn {
			files.skip()
		}
		if err := s.wire.finish(reply, err); err != nil {
			return err
		}
	}
}

type sidecarServer struct {
	wire *wire
	// scans has the last scan of each root, which saves reading attributes again.
	scans map[string]*fstree.Node
}

const sandboxProcs = procs.Table("/proc")

var errSandboxExited = errors.New("the sandbox's first process has exited")

func (s *sidecarServer) handle(req *message, files *inbound, reply *message) error {
	sandbox, err := rootfs.Open("/proc/1/root")
	if errors.Is(err, fs.ErrNotExist) {
		return errSandboxExited
	} else if err != nil {
		return err
	}
	defer sandbox.Close()
	root, err := sandbox.Sub(cmp.Or(req.Root, "/"))
	if err != nil {
		return err
	}
	defer root.Close()

	ctx := context.Background() // the host cancels by hanging up
	src := rootfs.Source{Root: root, Exclude: req.Exclude}
	switch req.Op {
	case opHello:
		reply.Protocol = protocol
	case opScan:
		mapped, err := sandboxProcs.Mapped()
		if err != nil {
			return err
		}
		src.Mapped = func(p string, inode uint64) bool { return mapped(path.Join(req.Root[1:], p), inode) }
		reply.Tree, err = src.Scan(ctx, s.scans[req.Root])
		if s.scans[req.Root] = reply.Tree; err != nil {
			reply.Tree, s.scans[req.Root] = nil, nil
		}
		return err
	case opRead:
		return src.Read(ctx, req.Paths, func(i int, content io.Reader) error {
			return s.wire.sendEntry(fstree.Entry{Path: req.Paths[i], Meta: fstree.Meta{Kind: fstree.File}}, content)
		})
	case opApply:
		return root.Restore(files.entries)
	case opCopyIn:
		return root.CopyIn(req.Owner, files.entries)
	case opGive:
		return root.Give(req.Gift)
	case opCopyOut:
		return root.CopyOut(req.Paths[0])(s.wire.sendEntry)
	case opIsFile:
		reply.Found = slices.ContainsFunc(req.Paths, root.IsFile)
	case opProcesses:
		reply.Processes, err = sandboxProcs.Beside("1")
		return err
	case opKill:
		return sandboxProcs.Kill(req.Tag, req.Grace)
	default:
		return fmt.Errorf("unknown call %d", req.Op)
	}
	return nil
}
