package engine

import (
	"bytes"
	"context"
	"fmt"
	"path"
	"strconv"
	"strings"
	"time"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/printable"
	"github.com/belay-run/belay/internal/tail"
)

// writeScript makes every check before it empties the file, so that a refused write loses nothing.
const writeScript = `set -e
command -v cat >/dev/null || { echo "the image has no cat" >&2; exit 1; }
if [ -p "$BELAY_FILE" ]; then echo "it is a named pipe" >&2; exit 1; fi
[ -d "$BELAY_DIR" ] || mkdir -p "$BELAY_DIR"
true >>"$BELAY_FILE"
if [ "$BELAY_EXECUTABLE" = true ] && [ ! -x "$BELAY_FILE" ]; then chmod +x "$BELAY_FILE"; fi
exec cat >"$BELAY_FILE"`

// writeTimeout ends a write that blocks, as one to a device can.
const writeTimeout = 2 * time.Minute

// WriteAsUser writes a file as the sandbox's user would, creating its directories.
// Where Write replaces the file, this follows symbolic links, keeps the file's mode,
// owner and hard links, and fails if the user may not write there.
func (s *Session) WriteAsUser(ctx context.Context, name string, content []byte, executable bool) (*Step, error) {
	if name == "" || strings.HasSuffix(name, "/") || strings.ContainsRune(name, 0) {
		return nil, invalid("%q is not a path that a file can have", name)
	}
	if !s.b.backend.Capabilities().Shell {
		file := container.InputFile{Path: name, Content: content}
		if executable {
			file.Mode = 0o755
		}
		return s.Write(ctx, file)
	}
	return s.commit(ctx, s.nextID(), KindWrite, name, func() (snapshots, error) {
		live, err := s.b.sandbox(ctx, s.sandboxName())
		if err != nil {
			return nil, err
		}
		err = s.runWrite(ctx, live.handle, writeCommand(name, content, executable))
		if err != nil {
			return nil, fmt.Errorf("cannot write %s: %w", name, err)
		}
		return s.b.save(ctx, live)
	})
}

func writeCommand(name string, content []byte, executable bool) container.Cmd {
	if !path.IsAbs(name) {
		name = "./" + name // which no program takes for an option
	}
	// The path is not cleaned, since after a symbolic link only the kernel knows where ".." leads.
	dir, _ := path.Split(name)
	return container.Cmd{
		Run:   writeScript,
		Stdin: bytes.NewReader(content),
		Env:   map[string]string{"BELAY_FILE": name, "BELAY_DIR": dir, "BELAY_EXECUTABLE": strconv.FormatBool(executable)},
	}
}

func (s *Session) runWrite(ctx context.Context, h container.Handle, cmd container.Cmd) error {
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	chunks, results, err := s.b.backend.Exec(ctx, h, cmd)
	if err != nil {
		return err
	}
	complaint := tail.New(4 << 10)
	masked := s.b.mask.Writer(complaint)
	for chunk := range chunks {
		_, _ = masked.Write(chunk.Data) // a tail.Buffer does not fail
	}
	_ = masked.Close()
	result := <-results
	if result.Err != nil {
		return result.Err
	}
	if result.ExitCode != 0 {
		return invalid("%s (exit status %d)", printable.Text(strings.TrimSpace(complaint.String())), result.ExitCode)
	}
	return nil
}
