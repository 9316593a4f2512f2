package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/hostfs"
	"github.com/belay-run/belay/internal/imageref"
	"github.com/belay-run/belay/internal/suggest"
	"github.com/belay-run/belay/internal/workflow"
)

// prepareImages pins each image the first time, and later makes sure that the backend has it.
func (x *execution) prepareImages(ctx context.Context, scope *workflow.Scope) error {
	for _, sandbox := range x.wf.Sandboxes {
		what := "preparing the image of " + sandbox.Name
		x.busy("%s", what)
		progress := func(done, total int64) { x.emit(Event{Kind: EventBusy, Message: what, Done: done, Total: total}) }
		var err error
		if pinned := x.pinned(sandbox.Name); pinned != "" {
			_, err = x.backend.PrepareImage(ctx, pinned, progress)
		} else if pinned, err = x.pin(ctx, sandbox, scope, progress); err == nil {
			_, err = x.record(ctx, &imagePinned{sandbox.Name, pinned})
		}
		if err != nil {
			return fmt.Errorf("sandbox %s: %w", sandbox.Name, err)
		}
	}
	return nil
}

// pinned returns a sandbox's image, if that has been recorded.
func (x *execution) pinned(sandbox string) string {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.run.Images[sandbox]
}

func (x *execution) pin(ctx context.Context, sandbox *workflow.Sandbox, scope *workflow.Scope, progress func(done, total int64)) (string, error) {
	if sandbox.Spec.Compose != nil {
		return x.pinLab(ctx, sandbox, progress)
	}
	ref, err := sandbox.Image.Render(scope)
	if err != nil {
		return "", err
	}
	if imageref.IsPath(ref) {
		ref = hostfs.Beside(x.run.File, ref)
	}
	return x.backend.PrepareImage(ctx, ref, progress)
}

func (x *execution) pinLab(ctx context.Context, sandbox *workflow.Sandbox, progress func(done, total int64)) (string, error) {
	preparer, ok := x.backend.(container.LabPreparer)
	if !ok {
		return "", invalid("this backend runs no Compose labs; use the local or the Docker backend")
	}
	project := *sandbox.Spec.Compose
	project.Files, project.EnvFiles = hostPaths(x.run.File, project.Files), hostPaths(x.run.File, project.EnvFiles)
	ref, services, err := preparer.PrepareLab(ctx, project, progress)
	if err != nil {
		return "", err
	}
	var errs []error
	check := func(service string, at workflow.Pos) {
		if service, _, _ := strings.Cut(service, "#"); service != "" && !slices.Contains(services, service) {
			errs = append(errs, at.Errorf("the lab has no service %q; %s", service, suggest.Hint(service, services)))
		}
	}
	check(sandbox.Spec.Service, sandbox.Pos)
	for step := range x.wf.AllSteps() {
		if step.Sandbox == sandbox.Name {
			check(step.Service, step.ServicePos)
		}
	}
	return ref, errors.Join(errs...)
}

func hostPaths(file string, paths []string) (resolved []string) {
	for _, p := range paths {
		resolved = append(resolved, hostfs.Beside(file, p))
	}
	return resolved
}
