package integ

import (
	"archive/tar"
	"bytes"
	"fmt"
	"io"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/creack/pty"
	"github.com/klauspost/compress/zstd"

	"github.com/belay-run/belay/internal/testbed"
)

func TestSandboxOutputCannotDriveTheTerminal(t *testing.T) {
	t.Parallel()
	u := newUser(t, "local")
	u.write(`
version: 1
name: "name\e]0;title\a"
env: {EVIL: '\033]0;title\007\033[2J\033[6n\302\2331;1H\342\200\256'}
sandboxes: {dev: {image: IMAGE}}
steps:
  - {id: say, run: 'printf "\033[31mred$EVIL"; printf "\033" >&2; sleep 0.1; printf "c" >&2; touch "$(printf "$EVIL")"'}
  - {id: out, run: 'printf %s ''"\u001b]0;title\u0007\u009b2J"'' > $BELAY_OUTPUT'}
  - id: side
    foreach: {items: [1, 2], do: [{id: shout, run: printf "$EVIL"}]}
  - {id: ask, approve: "${{ steps.out.output }}"}
  - {id: bad, run: printf "$EVIL" > $BELAY_OUTPUT}
`)
	own := regexp.MustCompile("\x1b\\[([0-9;]*m|K)")
	for _, args := range [][]string{
		{"run", "w.yaml", "--id", "r"}, {"show", "r"}, {"approve", "r", "ask"}, {"ls"}, {"ls", "--json"}, {"show", "r"}, {"show", "r", "--json"}, {"diff", "r", "say"},
	} {
		cmd := u.command(args...)
		terminal, err := pty.StartWithSize(cmd, &pty.Winsize{Rows: 24, Cols: 200})
		testbed.Check(t, err)
		shown, _ := io.ReadAll(terminal) // ends with EIO
		_, _ = cmd.Wait(), terminal.Close()
		testbed.Contains(t, string(shown), "title")
		if rest := own.ReplaceAllString(string(shown), ""); strings.ContainsAny(rest, "\x1b\a\u009b\u202e") {
			t.Errorf("belay %q wrote %q", args, rest)
		}
		if args[0] == "run" {
			testbed.Contains(t, string(shown), "\x1b[31mred")
		}
	}
	testbed.Contains(t, u.belay("logs", "r", "say"), "\x1b]0;title\a")
}

func TestCopyingOutFollowsNoLink(t *testing.T) {
	t.Parallel()
	onEachBackend(t, func(u *user, backend string) {
		outside := testbed.NewOutside(u)
		u.write(fmt.Sprintf(`
version: 1
env: {OUT: %q}
sandboxes: {dev: {image: IMAGE}}
steps:
  - {id: link, run: "mkdir out; ln -s $OUT out/d; ln -s $OUT/secret out/f; ln -s ../../../../../../..$OUT up"}
  - {id: swap, run: "rm out/*; mkdir out/d; echo mine | tee out/f out/d/secret"}`, outside.Dir))
		u.belay("run", "w.yaml", "--id", "r", "--backend", backend)
		u.belay("cp", "r:link:out", ".")
		u.belay("cp", "r:swap:out", ".")
		testbed.Contains(u, u.fails(2, "cp", "r:link:up/secret", "-"), "does not exist")
		outside.Check(u)
		testbed.NotStored(u, u.dir, outside.Secret)
		testbed.NotStored(u, u.home, outside.Secret)
	})
}

func aliasBomb() string {
	text := "x-0: &a0 [x, x, x, x, x, x, x, x, x]\n"
	for i := 1; i < 30; i++ {
		text += fmt.Sprintf("x-%d: &a%[1]d [%s]\n", i, strings.Repeat(fmt.Sprintf("*a%d,", i-1), 9))
	}
	return text
}

// header returns an archive that only claims to have a file of a size.
func header(t *testing.T, size int64) []byte {
	var archive bytes.Buffer
	testbed.Check(t, tar.NewWriter(&archive).WriteHeader(&tar.Header{Name: "zeros", Size: size}))
	return archive.Bytes()
}

func sparseArchive(t *testing.T) string {
	out, err := exec.CommandContext(t.Context(), "sh", "-ec", `cd "$0"; truncate -s 1T f; tar -cS f`, t.TempDir()).Output()
	testbed.Check(t, err)
	return string(out)
}

// zstdBomb returns 12 MiB that decompress to an archive of a 100 GiB file.
func zstdBomb(t *testing.T) string {
	encoder, err := zstd.NewWriter(nil)
	testbed.Check(t, err)
	defer encoder.Close()
	return string(encoder.EncodeAll(header(t, 100<<30), nil)) + strings.Repeat(string(encoder.EncodeAll(make([]byte, 64<<20), nil)), 1600)
}

func TestOversizedInputIsRefusedWithinACap(t *testing.T) {
	t.Parallel()
	with := func(sandbox, step string) string {
		return fmt.Sprintf("version: 1\ninputs: {n: {default: x}}\nsandboxes: {dev: {%s}}\nsteps: [{id: a, %s}]\n", sandbox, step)
	}
	const image, step = "image: IMAGE", "run: 'true'"
	for name, c := range map[string]struct {
		workflow, file string
		status         int
		want           string
	}{
		"long workflow":     {with(image, step) + strings.Repeat("#", 2<<20), "", 2, "limit of 1 MiB"},
		"aliases":           {aliasBomb() + with(image, step), "", 2, "aliases expanded"},
		"nesting":           {"x-a: " + strings.Repeat("[", 500_000), "", 2, "64 levels"},
		"aliases in inputs": {with(image, step), aliasBomb(), 2, "aliases expanded"},
		"aliases in a lab":  {with("compose: file", step), aliasBomb() + "services: {a: {image: x, command: *a29}}", 2, "aliases expanded"},
		"aliases included":  {with("compose: outer.yaml", step), aliasBomb() + "services: {a: {image: x}}", 2, "aliases expanded"},
		"expression":        {with(image, step+", if: 'len(map(1..1000000, 1..1000000)) > 0'"), "", 1, "memory budget"},
		"long output":       {with(image, "run: truncate -s 100G $BELAY_OUTPUT"), "", 1, "the limit is 1 MiB"},
		"nested output":     {with(image, `run: "yes [ | head -c 1000000 > $BELAY_OUTPUT"`), "", 1, "depth"},
		"long capture":      {with(image, "run: truncate -s 1G f, capture: [f]"), "", 1, "the limit is 256 MiB"},
		"sparse file":       {with(image, "run: truncate -s 1024G f"), "", 2, "limit of 128 GiB"},
		"sparse image":      {with("image: ./file", step), sparseArchive(t), 2, "limit of 128 GiB"},
		"zstd bomb":         {with("image: ./file", step), zstdBomb(t), 2, "1,100 times its size"},
	} {
		t.Run(name, func(t *testing.T) {
			u := newUser(t, realBackends...)
			// A process that passes either cap dies, with another exit status.
			u.through = []string{"sh", "-ec", `ulimit -d 524288; ulimit -t 30; exec "$@"`, "sh"}
			u.write(c.workflow)
			testbed.WriteFiles(t, u.dir, map[string]string{"file": c.file, "outer.yaml": "include: [file]"})
			args := []string{"run", "w.yaml"}
			if name == "aliases in inputs" {
				args = append(args, "--input-file", "file")
			}
			testbed.Contains(t, u.fails(c.status, args...), c.want)
		})
	}
}
