package engine

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strings"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/tail"
)

// clearScript removes the .git directories that the image or the setup left, whose refs would hide the repo's.
const clearScript = `for dir; do rm -rf "$dir/.git"; done`

// trustScript lets every user of the sandbox run git in the repositories, which otherwise only their owner may.
// Its arguments are the directories, each followed by its form for a file of settings.
const trustScript = `
while [ $# -gt 0 ]; do
	git config --system --add safe.directory "$1" && git config --system --add safe.directory "$1/.git" ||
		printf '\n[safe]\n\tdirectory = "%s"\n\tdirectory = "%s/.git"\n' "$2" "$2" >> /etc/gitconfig
	shift 2
done 2>/dev/null`

// ownScript gives the repo's owner its top directory, $1, which may have been there before as root's.
const ownScript = `[ "$(stat -c %u "$1")" = "$(stat -c %u "$1/.git")" ] || chown "$(stat -c %u:%g "$1/.git")" "$1"`

var gitValueEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

// copyRepoIn unpacks a sandbox's repo, if it has one, among the files that it has already.
func (x *execution) copyRepoIn(ctx context.Context, live *liveSandbox) error {
	repo := findRepo(x.run.start.Copies, live.Name)
	if repo == nil {
		return nil
	}
	x.busy("copying %s", repo.Repo.Checkout)
	var dirs, trusted []string
	for _, dir := range repo.Repo.Repositories {
		dir = path.Join(repo.To, dir)
		dirs = append(dirs, dir)
		trusted = append(trusted, dir, gitValueEscaper.Replace(dir))
	}
	if live.Spec.Compose == nil {
		x.tidyRepo(ctx, live.handle, "remove an older .git", clearScript, dirs...)
	} else if x.hasGitDir(ctx, live.handle, repo.To) {
		return invalid("the lab has %s/.git already, perhaps through a bind mount of the checkout itself, which repo "+
			"would overwrite; give the sandbox another workdir", repo.To)
	}
	archive, err := repo.Archive.Open(ctx, x.blobs)
	if err != nil {
		return err
	}
	defer archive.Close()
	if err := x.backend.CopyIn(ctx, live.handle, "/", archive); err != nil {
		return fmt.Errorf("copy the repo to %s: %w", repo.To, err)
	}
	x.tidyRepo(ctx, live.handle, "let all users run git", trustScript, trusted...)
	x.tidyRepo(ctx, live.handle, "give "+repo.To+" to the sandbox's user", ownScript, repo.To)
	return ctx.Err()
}

// hasGitDir reports whether a directory of a sandbox has anything named .git.
func (x *execution) hasGitDir(ctx context.Context, h container.Handle, dir string) bool {
	_, err := x.backend.CaptureFiles(ctx, h, []string{path.Join(dir, ".git")})
	return !errors.Is(err, fs.ErrNotExist)
}

// tidyRepo runs a script as root. Most sandboxes work without it, so a failure is only warned of.
func (x *execution) tidyRepo(ctx context.Context, h container.Handle, purpose, script string, args ...string) {
	if x.attached.Simulated {
		return
	}
	cmd := container.Cmd{Argv: append([]string{"sh", "-c", script, "sh"}, args...), User: "0", Workdir: "/"}
	chunks, results, err := x.backend.Exec(ctx, h, cmd)
	if err == nil {
		output := tail.New(1 << 10)
		for chunk := range chunks {
			_, _ = output.Write(chunk.Data) // it cannot fail
		}
		result := <-results
		err = result.Err
		if result.ExitCode > 0 {
			err = fmt.Errorf("exit status %d%s", result.ExitCode, output.Quote("Its output"))
		}
	}
	if err != nil && ctx.Err() == nil {
		x.warn("could not %s in sandbox %s: %v", purpose, h.Name, err)
	}
}
