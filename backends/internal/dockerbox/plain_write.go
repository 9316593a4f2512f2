package dockerbox

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strconv"
	"time"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/guest"
	"github.com/belay-run/belay/internal/procs"
	"github.com/belay-run/belay/internal/tail"
	"github.com/belay-run/belay/internal/tarstream"
)

// script runs a fixed script as root. Paths reach it only as arguments. A
// non-zero exit is an error, and is returned too.
func (a *archiveAPI) script(ctx context.Context, purpose, script string, args []string, stdin io.Reader, stdout io.Writer) (int, error) {
	if a.m.shell == "" {
		return 0, fault.Newf(container.ErrNoShell, "to %s, the image needs sh or belay needs belay-init; %s", purpose, guest.HowToInstall)
	}
	complaints := tail.New(1 << 10)
	exec, err := a.m.daemon.exec(ctx, a.m.ID, sandbox.Command{
		Argv: append([]string{a.m.shell, "-c", script, "sh"}, args...), User: "0:0", Dir: "/",
		Stdin: stdin, Stdout: stdout, Stderr: complaints,
	})
	if err != nil {
		return 0, err
	}
	code, err := exec.wait()
	if err == nil && code != 0 {
		err = fmt.Errorf("cannot %s: the image's tools exited with status %d%s", purpose, code, complaints.Quote("Their last output"))
	}
	return code, err
}

// batches splits paths into as few argument lists as Linux will take.
func batches(paths []string) (lists [][]string) {
	size := 0
	for _, p := range paths {
		if size += len(p) + 16; len(lists) == 0 || size > 512<<10 {
			lists, size = append(lists, nil), len(p)
		}
		lists[len(lists)-1] = append(lists[len(lists)-1], p)
	}
	return lists
}

// CopyIn first learns which directories exist. The daemon would reset those that
// the archive names, and give the ones it does not name to root.
func (a *archiveAPI) CopyIn(ctx context.Context, owner fstree.Owner, entries fstree.Stream) error {
	spool, err := tempFile()
	if err != nil {
		return err
	}
	defer spool.Close()
	dirs, onTmpfs, onlyDirs := map[string]fstree.Meta{}, false, true
	onlyOwn := true
	buffered := bufio.NewWriterSize(spool, 64<<10)
	err = tarstream.Write(buffered, tarstream.Plain, func(sink fstree.Sink) error {
		return entries(func(e fstree.Entry, content io.Reader) error {
			e.Owner, onTmpfs = owner, onTmpfs || a.onTmpfs(fstree.Abs(e.Path))
			onlyOwn = onlyOwn && fstree.Below(e.Path, fstree.Rel(guest.Dir))
			for p := path.Dir(e.Path); dirs[p].Kind == 0; p = path.Dir(p) {
				dirs[p] = fstree.Meta{Kind: fstree.Dir, Mode: 0o755, Owner: owner, ModTime: fstree.TimeOf(time.Now())}
			}
			if e.Kind == fstree.Dir {
				dirs[e.Path] = e.Meta
				return nil
			}
			onlyDirs = false
			return sink(e, content)
		})
	})
	if err != nil {
		return err
	}
	if err := buffered.Flush(); err != nil {
		return err
	}
	delete(dirs, ".")
	missing, err := a.missingDirs(ctx, slices.SortedFunc(maps.Keys(dirs), fstree.Compare))
	// Unpacking even an empty archive moves the time of the root directory.
	if err != nil || onlyDirs && len(missing) == 0 {
		return err
	}
	all := func(sink fstree.Sink) error {
		for _, p := range missing {
			if err := sink(fstree.Entry{Path: p, Meta: dirs[p]}, nil); err != nil {
				return err
			}
		}
		return tarstream.Read(bufio.NewReaderSize(io.NewSectionReader(spool, 0, 1<<62), 64<<10), tarstream.Plain)(sink)
	}
	// The daemon refuses to unpack at a read-only root, even what goes to a volume.
	if onlyOwn {
		return a.m.daemon.Put(ctx, a.m.ID, guest.Dir, false, func(sink fstree.Sink) error {
			return all(fstree.Renamed(sink, fstree.Rel(guest.Dir), "."))
		})
	}
	if !onTmpfs {
		return a.m.daemon.Put(ctx, a.m.ID, "/", false, all)
	}
	return ctxio.Pipe(
		func(w io.Writer) error { return tarstream.Write(w, tarstream.Plain, all) },
		func(r io.Reader) error {
			_, err := a.script(ctx, "write to a tmpfs", `exec tar -xpf -`, nil, r, io.Discard)
			return err
		})
}

// missingDirs returns those of the sorted dirs that do not lead to a directory.
func (a *archiveAPI) missingDirs(ctx context.Context, dirs []string) (missing []string, err error) {
	if a.m.shell == "" {
		absent := map[string]bool{}
		for _, p := range dirs {
			if absent[p] = absent[path.Dir(p)]; !absent[p] {
				_, _, err := a.stat(ctx, fstree.Abs(p))
				if absent[p] = errors.Is(err, fs.ErrNotExist); err != nil && !absent[p] {
					return nil, err
				}
			}
			if absent[p] {
				missing = append(missing, p)
			}
		}
		return missing, nil
	}
	for _, batch := range batches(dirs) {
		var answers bytes.Buffer
		const script = `for d; do if [ -d "/$d" ]; then printf y; else printf n; fi; done`
		if _, err := a.script(ctx, "look for directories", script, batch, nil, &answers); err != nil {
			return nil, err
		}
		for i, p := range batch {
			if i < answers.Len() && answers.Bytes()[i] == 'n' {
				missing = append(missing, p)
			}
		}
	}
	return missing, nil
}

// removeScript lets a mount point stay, once it is empty.
const removeScript = `rm -rf -- "$@" 2>/dev/null && exit
for p; do [ ! -e "$p" ] || { [ -d "$p" ] && [ -z "$(ls -A -- "$p")" ]; } || rm -rf -- "$p" || exit; done`

func (a *archiveAPI) Apply(ctx context.Context, root string, layer fstree.Stream) error {
	var doomed []string
	var contents outline
	err := layer(func(e fstree.Entry, _ io.Reader) error {
		contents.add(path.Join(root, e.Path), &e)
		if e.Kind == fstree.Whiteout || e.Opaque {
			doomed = append(doomed, path.Join(root, e.Path))
		}
		return nil
	})
	if err != nil {
		return err
	}
	for _, batch := range batches(doomed) {
		if _, err := a.script(ctx, "restore deletions", removeScript, batch, nil, io.Discard); err != nil {
			return err
		}
	}
	if err := a.removeSupplanted(ctx, &contents); err != nil {
		return err
	}
	// Unpacking one level up lets the archive set the metadata of a volume's own directory.
	return a.m.daemon.Put(ctx, a.m.ID, path.Dir(root), true, func(sink fstree.Sink) error {
		sink = fstree.Moved(sink, path.Base(fstree.Rel(root)))
		return layer(func(e fstree.Entry, content io.Reader) error {
			if e.Kind == fstree.Whiteout || e.Path == "." && root == "/" {
				return nil
			}
			return sink(e, content)
		})
	})
}

// signalScript sends the signal $2 to each live process with the tag $1, and prints a dot for it.
const signalScript = `
for d in /proc/[0-9]*; do
	read -r stat <"$d/stat" || continue
	case $stat in *") Z "*) continue ;; esac
	while read -r _ _ name soft _; do
		if [ "$name $soft" = "locks $1" ]; then printf .; kill -s "$2" "${d#/proc/}"; fi
	done <"$d/limits"
done 2>/dev/null
exit 0`

func (a *archiveAPI) kill(ctx context.Context, tag procs.Tag) error {
	deadline := time.Now().Add(sandbox.KillGrace)
	for signal := "TERM"; ; {
		var found bytes.Buffer
		_, err := a.script(ctx, "end a command", signalScript, []string{strconv.FormatUint(uint64(tag), 10), signal}, nil, &found)
		if err != nil || found.Len() == 0 {
			return err
		}
		if signal = "0"; time.Now().After(deadline) {
			signal = "KILL"
		}
	}
}
