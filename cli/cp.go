package cli

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/hostfs"
	"github.com/belay-run/belay/internal/tarstream"
)

func (a *app) cpCommand() *cobra.Command {
	var at engine.Point
	cmd := &cobra.Command{
		Use: "cp RUN:STEP:PATH DEST", Short: "Copy files out of a run, as they were after a step", Args: takes(2, 2),
		Long: `Copy a file or directory as it was after a step. A relative PATH starts at the
sandbox's working directory.

If DEST is a directory, the copy goes inside it; end PATH with /. to copy only
what is in PATH. If DEST is -, a file's content goes to stdout, and a directory
goes there as a tar archive. Copies belong to you, and are never setuid.`,
		Example: "  belay cp nightly:build:dist ./dist\n  belay cp nightly:test:/tmp/report.txt -",
		RunE: a.withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			parts := strings.SplitN(args[0], ":", 3)
			if len(parts) < 3 || parts[2] == "" {
				return usagef("%q is not RUN:STEP:PATH, such as nightly:build:/workspace/dist", args[0])
			}
			at.Run, at.Step = parts[0], parts[1]
			return ctxio.Pipe(
				func(w io.Writer) error { return e.CopyOut(ctx, at, parts[2], w) },
				func(r io.Reader) error {
					entries := tarstream.Read(r, tarstream.Plain)
					if args[1] == "-" {
						return writeToStream(a.stdout, isTerminal(os.Stdout), entries)
					}
					return writeToPath(args[1], parts[2] == "." || strings.HasSuffix(parts[2], "/."), entries)
				})
		}),
	}
	pointFlags(cmd, &at)
	return cmd
}

var errSingleFile = errors.New("a single file")

// writeToStream writes a lone file's content, and anything else as an archive.
func writeToStream(w io.Writer, toTerminal bool, entries fstree.Stream) error {
	err := tarstream.Write(w, tarstream.Plain, func(sink fstree.Sink) error {
		first := true
		return entries(func(e fstree.Entry, content io.Reader) error {
			if first && e.Kind == fstree.File {
				if _, err := io.Copy(w, content); err != nil {
					return err
				}
				return errSingleFile
			}
			if first = false; toTerminal {
				return usagef("a directory comes as a tar archive; pipe it somewhere, or name a DEST")
			}
			return sink(e, content)
		})
	})
	if errors.Is(err, errSingleFile) {
		return nil
	}
	return err
}

// writeToPath places the entries as cp would.
func writeToPath(dest string, contentsOnly bool, entries fstree.Stream) error {
	info, err := os.Stat(dest)
	isDir := err == nil && info.IsDir()
	dir, name := filepath.Dir(filepath.Clean(dest)), filepath.Base(dest)
	if isDir {
		dir, name = dest, "."
	}
	if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
		return usagef("the directory %s does not exist; create it first", dir)
	}
	return hostfs.Extract(dir, func(sink fstree.Sink) error {
		var top string
		return entries(func(e fstree.Entry, content io.Reader) error {
			if top == "" {
				switch top = e.Path; {
				case isDir && (!contentsOnly || e.Kind != fstree.Dir):
					name = top
				case !isDir && err == nil && e.Kind == fstree.Dir:
					return usagef("cannot copy a directory onto the file %s", dest)
				case !isDir && strings.HasSuffix(dest, "/") && e.Kind != fstree.Dir:
					return usagef("the directory %s does not exist; create it first", dest)
				}
			}
			return fstree.Renamed(sink, top, name)(e, content)
		})
	})
}
