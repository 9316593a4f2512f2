package gitrepo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/tail"
)

// maxOutputBytes bounds what is read into memory from git. A few small objects can describe a vast tree.
const maxOutputBytes = 512 << 20

// locationVariables would make git work on another repository than the one in its directory. Hooks have them set.
var locationVariables = []string{
	"GIT_DIR", "GIT_WORK_TREE", "GIT_COMMON_DIR", "GIT_INDEX_FILE", "GIT_OBJECT_DIRECTORY", "GIT_NAMESPACE",
	"GIT_ALTERNATE_OBJECT_DIRECTORIES", "GIT_SHALLOW_FILE", "GIT_GRAFT_FILE", "GIT_PREFIX", "GIT_QUARANTINE_PATH",
	"GIT_GLOB_PATHSPECS", "GIT_NOGLOB_PATHSPECS", "GIT_ICASE_PATHSPECS",
}

// quietVariables keep git from rewriting the index, from using the network, and from translating its messages.
var quietVariables = []string{
	"GIT_OPTIONAL_LOCKS=0", "GIT_NO_LAZY_FETCH=1", "GIT_ALLOW_PROTOCOL=none", "GIT_TERMINAL_PROMPT=0",
	"GIT_NO_REPLACE_OBJECTS=1", "GIT_LITERAL_PATHSPECS=1", "LANGUAGE=C",
}

// git runs the host's git program in one directory.
type git struct {
	dir string
	env []string
}

// userGit returns a git that has the user's own settings.
func userGit(dir string) git {
	env := slices.DeleteFunc(os.Environ(), func(pair string) bool {
		name, _, _ := strings.Cut(pair, "=")
		return slices.Contains(locationVariables, name)
	})
	if home := homeFor(dir); home != "" {
		env = append(env, "HOME="+home)
	}
	return git{dir: dir, env: append(env, quietVariables...)}
}

// with returns a git that has more variables.
func (g git) with(env ...string) git {
	return git{dir: g.dir, env: slices.Concat(g.env, env)}
}

// gitError is git's own account of a failure.
type gitError struct {
	command string
	status  int
	message string
}

func (e *gitError) Error() string {
	return fmt.Sprintf("git %s exited with status %d: %s", e.command, e.status, e.message)
}

// exitedWith reports whether err says that git ran, and ended with that status.
func exitedWith(err error, status int) bool {
	failure, ok := errors.AsType[*gitError](err)
	return ok && failure.status == status
}

// stream runs a command. Either of stdin and stdout may be nil.
func (g git) stream(ctx context.Context, stdin io.Reader, stdout io.Writer, args ...string) error {
	cmd := exec.CommandContext(ctx, "git", append([]string{"-c", "core.fsmonitor="}, args...)...)
	stderr := tail.New(2 << 10)
	cmd.Dir = g.dir
	cmd.Env = g.env
	cmd.Stdin = stdin
	cmd.Stdout = stdout
	cmd.Stderr = stderr
	err := cmd.Run()
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if errors.Is(err, exec.ErrNotFound) {
		return fault.Newf(container.ErrUnavailable, "this needs the git program, which is not in PATH; install git")
	}
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		for args[0] == "-c" {
			args = args[2:]
		}
		return &gitError{command: args[0], status: exit.ExitCode(), message: strings.TrimSpace(stderr.String())}
	}
	return err
}

// feed runs a command with some input, and returns its output without the last newline.
func (g git) feed(ctx context.Context, stdin io.Reader, args ...string) (string, error) {
	var out bytes.Buffer
	tooLong := fmt.Errorf("git %s wrote more than %d MiB", args[0], maxOutputBytes>>20)
	bounded := ctxio.WriterFunc(func(p []byte) (int, error) {
		out.Write(p)
		if out.Len() > maxOutputBytes {
			return 0, tooLong
		}
		return len(p), nil
	})
	err := g.stream(ctx, stdin, bounded, args...)
	if out.Len() > maxOutputBytes {
		return "", tooLong
	}
	return strings.TrimSuffix(out.String(), "\n"), err
}

// output is feed with no input.
func (g git) output(ctx context.Context, args ...string) (string, error) {
	return g.feed(ctx, nil, args...)
}

// optional is output for a query that exits with 1 when it has no answer.
func (g git) optional(ctx context.Context, args ...string) (string, error) {
	out, err := g.output(ctx, args...)
	if exitedWith(err, 1) {
		return "", nil
	}
	return out, err
}

// records splits the output of a command that was given -z.
func records(out string) []string {
	if out == "" {
		return nil
	}
	return strings.Split(strings.TrimSuffix(out, "\x00"), "\x00")
}

// terminated joins items as the input of a command, with end after each.
func terminated(items []string, end string) io.Reader {
	var text strings.Builder
	for _, item := range items {
		text.WriteString(item)
		text.WriteString(end)
	}
	return strings.NewReader(text.String())
}

func invalid(format string, args ...any) error {
	return fault.Newf(container.ErrInvalid, format, args...)
}

// listed names the first few of some paths, for a message.
func listed(paths []string) string {
	const most = 5
	if len(paths) <= most {
		return strings.Join(paths, ", ")
	}
	return fmt.Sprintf("%s and %d more", strings.Join(paths[:most], ", "), len(paths)-most)
}
