package compose

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"

	"github.com/compose-spec/compose-go/v2/types"
	"github.com/docker/compose/v2/pkg/api"
	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/backends/internal/dockerbox"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/guest"
	"github.com/belay-run/belay/internal/imageref"
)

// PrepareLab implements container.LabPreparer.
func (b *Backend) PrepareLab(ctx context.Context, source container.Compose, progress func(done, total int64)) (ref string, services []string, err error) {
	return b.prepare(ctx, source, true, progress)
}

func (b *Backend) prepare(ctx context.Context, source container.Compose, pull bool, progress func(done, total int64)) (ref string, services []string, err error) {
	project, err := b.load(ctx, source)
	if err != nil {
		return "", nil, err
	}
	if err := b.checkPolicy(project); err != nil {
		return "", nil, err
	}
	if project, err = resolveEnvFiles(project); err != nil {
		return "", nil, err
	}
	if err := b.needInit(ctx); err != nil {
		return "", nil, err
	}
	if err := b.settlePlatforms(ctx, project); err != nil {
		return "", nil, err
	}
	b.warnOfIgnoredKeys(project)
	d := definition{Dir: project.WorkingDir, Files: map[string][]injectedFile{}}
	for name, service := range project.Services {
		if d.Files[name], err = b.takeFiles(project, &service); err != nil {
			return "", nil, invalid("service %s: %w", name, err)
		}
		project.Services[name] = service
	}
	images, err := b.pinImages(ctx, project, pull, progress)
	if err != nil {
		return "", nil, err
	}
	for name, service := range project.Services {
		service.Image, service.Build, service.Develop, service.Extends = "pinned", nil, nil, nil
		service.Profiles, service.LabelFiles, service.PullPolicy, service.Platform = nil, nil, "", ""
		maps.DeleteFunc(service.DependsOn, func(name string, _ types.ServiceDependency) bool { return images[name] == "" })
		project.Services[name] = service
	}
	if d.Project, err = project.WithoutUnnecessaryResources().MarshalJSON(); err != nil {
		return "", nil, err
	}
	ref, err = b.saveDefinition(ctx, &d, images)
	return ref, project.ServiceNames(), err
}

func (b *Backend) needInit(ctx context.Context) error {
	if b.daemon.Runtime != "" {
		return invalid("a lab cannot run under the runtime %s, which hides its files from belay; use the daemon's usual one", b.daemon.Runtime)
	}
	arch, err := b.daemon.Arch(ctx)
	if err == nil && !b.daemon.HasInit() {
		err = fault.Newf(container.ErrUnavailable, "a lab needs belay-init for linux/%s; %s", arch, guest.HowToInstall)
	}
	return err
}

// pinImages builds and pulls, and returns each service's pinned image.
func (b *Backend) pinImages(ctx context.Context, project *types.Project, pull bool, progress func(done, total int64)) (map[string]string, error) {
	if err := b.build(ctx, project); err != nil {
		return nil, err
	}
	refs := map[string]string{}
	for name, service := range project.Services {
		if refs[name] = api.GetImageNameOrDefault(service, project.Name); imageref.IsPath(refs[name]) && !filepath.IsAbs(refs[name]) {
			refs[name] = filepath.Join(project.WorkingDir, refs[name])
		}
	}
	for _, name := range project.ServiceNames() {
		service := project.Services[name]
		img, err := b.fetchImage(ctx, &service, refs[name], pull, progress)
		if err != nil {
			return nil, fmt.Errorf("service %s: %w", name, err)
		}
		refs[name] = img.Ref
		if service.Build == nil {
			continue
		}
		// The next build takes the tag. Without one of its own, the image would be pruned.
		refs[name] = img.ID
		if err := b.daemon.Client.ImageTag(ctx, img.ID, "localhost/belay-build:"+digest.Digest(img.ID).Encoded()); err != nil {
			return nil, b.daemon.Classify("tag the image of "+name, err)
		}
	}
	return refs, nil
}

// fetchImage finds a service's image, as its pull_policy and its platform say.
func (b *Backend) fetchImage(
	ctx context.Context, service *types.ServiceConfig, ref string, pull bool, progress func(done, total int64),
) (*dockerbox.Image, error) {
	if pull && service.PullPolicy == types.PullPolicyAlways && service.Build == nil {
		if err := b.daemon.PullAgain(ctx, ref, progress); err != nil {
			return nil, fmt.Errorf("its pull_policy is always: %w", err)
		}
	}
	never := service.PullPolicy == types.PullPolicyNever
	img, err := b.daemon.Resolve(ctx, b.blobs, ref, pull && !never, progress)
	if never && errors.Is(err, container.ErrImageNotFound) {
		return nil, fmt.Errorf("its pull_policy is never: %w", err)
	}
	if err != nil {
		return nil, err
	}
	if err := b.checkImagePlatform(ctx, service, img); err != nil {
		return nil, err
	}
	return img, nil
}

func (b *Backend) resolveImages(ctx context.Context, refs map[string]string, pull bool, progress func(done, total int64)) (map[string]*dockerbox.Image, error) {
	images := map[string]*dockerbox.Image{}
	for _, name := range slices.Sorted(maps.Keys(refs)) {
		var err error
		if images[name], err = b.daemon.Resolve(ctx, b.blobs, refs[name], pull, progress); err != nil {
			return nil, fmt.Errorf("service %s: %w", name, err)
		}
	}
	return images, nil
}
