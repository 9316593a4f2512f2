package compose

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/compose-spec/compose-go/v2/types"
	"github.com/docker/compose/v2/pkg/api"
	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/backends/internal/dockerbox"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/guest"
	"github.com/belay-run/belay/internal/imageref"
	"github.com/belay-run/belay/internal/textfile"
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
	d := definition{Dir: project.WorkingDir, Files: map[string][]injectedFile{}}
	for name, service := range project.Services {
		if d.Files[name], err = takeFiles(project, &service); err != nil {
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
	images, err := b.resolveImages(ctx, refs, pull, progress)
	if err != nil {
		return nil, err
	}
	for name, img := range images {
		if refs[name] = img.Ref; project.Services[name].Build == nil {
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

// takeFiles reads a service's configs and secrets, so that it will not need
// their files. What cannot be written into the container stays a bind mount.
func takeFiles(project *types.Project, service *types.ServiceConfig) (files []injectedFile, err error) {
	take := func(ref types.FileReferenceConfig, source types.FileObjectConfig, dir string) bool {
		info, statErr := os.Stat(source.File)
		if source.File != "" && statErr == nil && (service.ReadOnly || info.IsDir() || info.Size() > textfile.MaxBytes) {
			return false
		}
		f := injectedFile{Path: cmp.Or(ref.Target, ref.Source), Mode: 0o444, Content: []byte(source.Content)}
		if !path.IsAbs(f.Path) {
			f.Path = path.Join(dir, f.Path)
		}
		f.UID, _ = strconv.Atoi(ref.UID) // root if not set
		f.GID, _ = strconv.Atoi(ref.GID)
		var failed error
		switch value, set := project.Environment[source.Environment]; {
		case bool(source.External):
			failed = fmt.Errorf("%s is external, which only a swarm can provide", ref.Source)
		case source.File != "":
			if f.Content, failed = os.ReadFile(source.File); statErr == nil {
				f.Mode |= uint32(info.Mode().Perm() & 0o111)
			}
		case service.ReadOnly:
			failed = fmt.Errorf("%s must come from a file, since the service is read_only", ref.Source)
		case source.Environment != "" && source.Content == "" && !set:
			failed = fmt.Errorf("%s needs the variable %s, which is not set", ref.Source, source.Environment)
		case source.Content == "":
			f.Content = []byte(value)
		}
		if ref.Mode != nil {
			f.Mode = uint32(*ref.Mode)
		}
		files, err = append(files, f), cmp.Or(err, failed)
		return true
	}
	service.Configs = slices.DeleteFunc(slices.Clone(service.Configs), func(c types.ServiceConfigObjConfig) bool {
		return take(types.FileReferenceConfig(c), types.FileObjectConfig(project.Configs[c.Source]), "/")
	})
	service.Secrets = slices.DeleteFunc(slices.Clone(service.Secrets), func(s types.ServiceSecretConfig) bool {
		return take(types.FileReferenceConfig(s), types.FileObjectConfig(project.Secrets[s.Source]), "/run/secrets")
	})
	return files, err
}
