package engine

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/hostfs"
	"github.com/belay-run/belay/internal/workflow"
	"github.com/belay-run/belay/state/snapshot"
)

// setupFileTime is the modification time of all of a setup's files, so that touching one does not repeat the setup.
var setupFileTime = time.Date(2000, time.January, 1, 0, 0, 0, 0, time.UTC)

// findSetupFiles returns the files of a sandbox's setup, or nil.
func findSetupFiles(packed []packedCopy, sandbox string) *packedCopy {
	i := slices.IndexFunc(packed, func(p packedCopy) bool { return p.SetupOf == sandbox })
	if i < 0 {
		return nil
	}
	return &packed[i]
}

// matchSetupFile returns what one item of a setup's files names on the host.
func matchSetupFile(wf *workflow.Workflow, file workflow.SetupFile) ([]string, error) {
	dir, err := filepath.Abs(filepath.Dir(wf.File))
	if err != nil {
		return nil, err
	}
	found := hostfs.Glob(dir, file.Pattern)
	// A pattern may be there for the projects that have such files, as package*.json is for the lock file.
	if len(found) == 0 && !strings.ContainsAny(file.Pattern, "*?") {
		return nil, file.Pos.Errorf("the setup's file %s does not exist; the path is relative to the workflow's file",
			filepath.Join(dir, file.Pattern))
	}
	return found, nil
}

func checkSetupFiles(wf *workflow.Workflow) error {
	var errs []error
	for _, sandbox := range wf.Sandboxes {
		if sandbox.Setup == nil {
			continue
		}
		for _, file := range sandbox.Setup.Files {
			_, err := matchSetupFile(wf, file)
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

// packSetupFiles stores the files of each setup as they are now, unless they are in packed already.
func (e *Engine) packSetupFiles(ctx context.Context, wf *workflow.Workflow, scope *workflow.Scope, packed []packedCopy) ([]packedCopy, error) {
	for _, sandbox := range wf.Sandboxes {
		if sandbox.Setup == nil || findSetupFiles(packed, sandbox.Name) != nil {
			continue
		}
		sources, err := e.placeSetupFiles(wf, sandbox, placesOf(wf, sandbox, scope, packed))
		if err != nil {
			return nil, err
		}
		files := packedCopy{To: "/", SetupOf: sandbox.Name}
		files.Archive, err = e.storeEntries(ctx, e.setupEntries(ctx, wf, sources))
		if err != nil {
			return nil, fmt.Errorf("the setup's files of sandbox %s: %w", sandbox.Name, err)
		}
		packed = append(packed, files)
	}
	return packed, nil
}

// placement says where in a sandbox a directory of the host goes. Both paths are absolute.
type placement struct{ host, sandbox string }

// placesOf lists where a sandbox's directories go. Of those that hold a file, the first counts.
func placesOf(wf *workflow.Workflow, sandbox *workflow.Sandbox, scope *workflow.Scope, packed []packedCopy) (places []placement) {
	workdir := workdirOf(sandbox, packed)
	places = repoPlaces(wf, findRepo(packed, sandbox.Name))
	for _, c := range sandbox.Copy {
		source, isDir, err := copySource(wf, c, scope)
		if err != nil || !isDir {
			continue // a fork may keep a copy whose source is gone
		}
		to := c.To
		if !path.IsAbs(to) {
			to = path.Join(workdir, to)
		}
		places = append(places, placement{host: source, sandbox: to})
	}
	if home, err := filepath.Abs(filepath.Dir(wf.File)); err == nil {
		places = append(places, placement{host: home, sandbox: workdir})
	}
	return places
}

// placeSetupFiles maps each destination in the sandbox to its source on the host.
func (e *Engine) placeSetupFiles(wf *workflow.Workflow, sandbox *workflow.Sandbox, places []placement) (map[string]string, error) {
	sources := map[string]string{}
	for _, file := range sandbox.Setup.Files {
		matches, err := matchSetupFile(wf, file)
		if err != nil {
			return nil, err
		}
		if len(matches) == 0 {
			e.warnf("%s, in the setup's files of sandbox %s, matches nothing", file.Pattern, sandbox.Name)
		}
		for _, source := range matches {
			to, ok := destinationOf(source, places)
			if !ok {
				return nil, file.Pos.Errorf("%s has no place in the sandbox: it is neither below the workflow's directory, "+
					"nor in what repo or copy brings in", source)
			}
			sources[to] = source
		}
	}
	return sources, nil
}

func destinationOf(source string, places []placement) (string, bool) {
	for _, place := range places {
		if below, err := filepath.Rel(place.host, source); err == nil && filepath.IsLocal(below) {
			return path.Join(place.sandbox, below), true
		}
	}
	return "", false
}

// setupEntries streams the files with nothing but their names, their content and whether they can be run.
func (e *Engine) setupEntries(ctx context.Context, wf *workflow.Workflow, sources map[string]string) fstree.Stream {
	return func(sink fstree.Sink) error {
		sent := map[string]bool{}
		plain := func(entry fstree.Entry, content io.Reader) error {
			if sent[entry.Path] {
				return nil
			}
			sent[entry.Path] = true
			entry.Owner = fstree.Owner{}
			entry.ModTime = fstree.TimeOf(setupFileTime)
			if entry.Mode&0o100 == 0 {
				entry.Mode = 0o644
			} else {
				entry.Mode = 0o755
			}
			return sink(entry, content)
		}
		for _, to := range slices.Sorted(maps.Keys(sources)) {
			var filter hostfs.Filter
			if isDir(sources[to]) {
				var err error
				if filter, err = e.ignoreFilter(wf, sources[to]); err != nil {
					return err
				}
			}
			if err := hostfs.Walk(ctx, sources[to], filter)(fstree.Moved(plain, fstree.Rel(to))); err != nil {
				return err
			}
		}
		return nil
	}
}

func isDir(p string) bool {
	info, err := os.Stat(p)
	return err == nil && info.IsDir()
}

func (x *execution) copySetupFiles(ctx context.Context, h container.Handle, files snapshot.Layer) error {
	archive, err := files.Open(ctx, x.blobs)
	if err != nil {
		return err
	}
	defer archive.Close()
	if err := x.backend.CopyIn(ctx, h, "/", archive); err != nil {
		return fmt.Errorf("copy its files: %w", err)
	}
	return nil
}

// inheritedSetupFiles returns the parent's that a fork keeps: all of them, unless its workflow or inputs are new.
func inheritedSetupFiles(parent *Run, opts ForkOptions) (kept []packedCopy) {
	if opts.Workflow != nil || len(opts.Inputs) > 0 && movesWithInputs(parent.start.Copies) {
		return nil
	}
	for _, c := range parent.start.Copies {
		if c.SetupOf != "" {
			kept = append(kept, c)
		}
	}
	return kept
}

func movesWithInputs(packed []packedCopy) bool {
	return slices.ContainsFunc(packed, func(c packedCopy) bool { return strings.Contains(c.From, "${{") })
}

// sameSetup reports whether two sandboxes ask for the same setup, as it is written.
func sameSetup(a, b *workflow.Setup) bool {
	if a == nil || b == nil {
		return a == b
	}
	samePattern := func(x, y workflow.SetupFile) bool { return x.Pattern == y.Pattern }
	sameSource := func(x, y *workflow.Template) bool { return x.Source == y.Source }
	return a.Run == b.Run && a.User == b.User &&
		slices.EqualFunc(a.Files, b.Files, samePattern) && maps.EqualFunc(a.Env, b.Env, sameSource)
}
