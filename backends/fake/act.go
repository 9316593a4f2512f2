package fake

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"strconv"
	"strings"
	"time"

	"github.com/mattn/go-shellwords"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/lifecycle"
)

// act stands in for a process of the runtime's.
type act struct {
	*lifecycle.Process
	files          *memFS
	stdin          io.Reader
	stdout, stderr io.Writer
}

func newAct(process *lifecycle.Process, files *memFS, stdin io.Reader, emit func(lifecycle.Chunk)) *act {
	writer := func(stream container.Stream) io.Writer {
		return ctxio.WriterFunc(func(p []byte) (int, error) {
			emit(lifecycle.Chunk{Stream: stream, Time: time.Now(), Data: bytes.Clone(p)})
			return len(p), nil
		})
	}
	a := &act{process, files, stdin, writer(container.Stdout), writer(container.Stderr)}
	if stdin == nil {
		a.stdin = strings.NewReader("")
	}
	if process.Terminal {
		a.stderr = a.stdout
	}
	return a
}

func (a *act) run(ctx context.Context, argv []string) (code int) {
	if program := a.program(argv[0]); program != nil {
		code = program(ctx, argv[1:])
	} else {
		<-ctx.Done()
	}
	if signal, ok := errors.AsType[killed](context.Cause(ctx)); ok {
		return 128 + int(signal)
	}
	return code
}

// program returns nil for one that is not known.
func (a *act) program(name string) func(ctx context.Context, args []string) int {
	printing := func(text func(args []string) string) func(context.Context, []string) int {
		return func(_ context.Context, args []string) int { fmt.Fprintln(a.stdout, text(args)); return 0 }
	}
	return map[string]func(context.Context, []string) int{
		"cat": a.cat, "sh": a.shell, "sleep": sleep, "touch": a.touch,
		"echo":  printing(func(args []string) string { return strings.Join(args, " ") }),
		"env":   printing(func([]string) string { return strings.Join(a.Env, "\n") }),
		"true":  func(context.Context, []string) int { return 0 },
		"false": func(context.Context, []string) int { return 1 },
		"exit": func(_ context.Context, args []string) int {
			code, _ := strconv.Atoi(strings.Join(args, ""))
			return code & 255
		},
	}[path.Base(name)]
}

func sleep(ctx context.Context, args []string) int {
	var over <-chan time.Time // never, for "infinity"
	if pause, err := time.ParseDuration(strings.Join(args, "") + "s"); err == nil {
		over = time.After(pause)
	}
	select {
	case <-over:
	case <-ctx.Done():
	}
	return 0
}

func (a *act) abs(name string) string { return absIn(a.Workdir, name) }

func (a *act) touch(_ context.Context, names []string) (code int) {
	for _, name := range names {
		if data, _ := a.files.readFile(a.abs(name)); a.files.writeFile(a.abs(name), data) != nil {
			code = 1
		}
	}
	return code
}

func (a *act) cat(ctx context.Context, names []string) (code int) {
	if len(names) == 0 {
		_ = copyUntil(ctx, a.stdout, a.stdin)
	}
	for _, name := range names {
		if data, err := a.files.readFile(a.abs(name)); err != nil {
			fmt.Fprintln(a.stderr, "cat:", err)
			code = 1
		} else {
			_, _ = a.stdout.Write(data)
		}
	}
	return code
}

// until returns a reader that fails once ctx ends. A Read of r that is then blocked is left to finish by itself.
func until(ctx context.Context, r io.Reader) (_ io.Reader, release func()) {
	pr, pw := io.Pipe()
	stop := context.AfterFunc(ctx, func() { pw.CloseWithError(ctx.Err()) })
	go func() {
		_, err := io.Copy(pw, r)
		pw.CloseWithError(err)
	}()
	return pr, func() { stop(); _ = pr.Close() }
}

func copyUntil(ctx context.Context, w io.Writer, r io.Reader) error {
	r, release := until(ctx, r)
	defer release()
	_, err := io.Copy(w, r)
	return err
}

// shell takes its script from -c, or else from its input.
func (a *act) shell(ctx context.Context, args []string) (code int) {
	script := a.stdin
	if len(args) > 1 && args[0] == "-c" {
		script = strings.NewReader(args[1])
	}
	script, release := until(ctx, script)
	defer release()
	for lines := bufio.NewScanner(script); lines.Scan(); {
		for rest, skip := []rune(lines.Text()), false; len(rest) > 0 && ctx.Err() == nil; {
			parser, command := shellwords.NewParser(), *a
			argv, err := parser.Parse(string(rest))
			if err != nil {
				fmt.Fprintln(a.stderr, "sh:", err)
				return 2
			}
			tail := ""
			if parser.Position >= 0 {
				tail = string(rest[parser.Position:])
			}
			if after, redirected := strings.CutPrefix(tail, ">&2"); redirected {
				tail, command.stdout = strings.TrimSpace(after), a.stderr
			}
			next, chained := strings.CutPrefix(tail, "&&")
			if !chained && tail != "" {
				if next = tail[1:]; tail[0] != ';' {
					fmt.Fprintf(a.stderr, "sh: the fake runtime does not know %q\n", tail[:1])
					return 2
				}
			}
			if len(argv) > 0 && !skip {
				if code = command.run(ctx, argv); argv[0] == "exit" {
					return code
				}
			}
			rest, skip = []rune(next), chained && code != 0
		}
	}
	return code
}
