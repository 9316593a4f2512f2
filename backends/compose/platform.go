package compose

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/compose-spec/compose-go/v2/types"
	"github.com/containerd/platforms"

	"github.com/belay-run/belay/backends/internal/dockerbox"
)

const defaultPlatformVariable = "DOCKER_DEFAULT_PLATFORM"

// isNative reports whether a platform is the plain one for Linux on arch, under any of its names.
func isNative(platform, arch string) bool {
	// Alone, "linux" would stand for the architecture of this program, and not for the daemon's.
	if strings.EqualFold(platform, "linux") {
		return true
	}
	if !strings.Contains(platform, "/") {
		platform = "linux/" + platform
	}
	parsed, err := platforms.Parse(platform)
	if err != nil {
		return false
	}
	parsed = platforms.Normalize(parsed)
	return parsed.OS == "linux" && parsed.Architecture == arch && parsed.Variant == ""
}

// settlePlatforms refuses a service that asks for another platform than the daemon's, and has all built for that one.
func (b *Backend) settlePlatforms(ctx context.Context, project *types.Project) error {
	arch, err := b.daemon.Arch(ctx)
	if err != nil {
		return err
	}
	native := func(platform string) bool { return isNative(platform, arch) }
	if platform := project.Environment[defaultPlatformVariable]; platform != "" && !native(platform) {
		b.daemon.Warn(fmt.Sprintf("%s=%s is ignored, since labs here run on linux/%s", defaultPlatformVariable, platform, arch))
	}
	delete(project.Environment, defaultPlatformVariable)
	for _, name := range project.ServiceNames() {
		service := project.Services[name]
		if service.Platform != "" && !native(service.Platform) {
			return invalid("service %s has platform: %s, and labs here run only linux/%s; "+
				"remove the key, or use a daemon on that platform", name, service.Platform, arch)
		}
		if service.Build == nil || len(service.Build.Platforms) == 0 {
			continue
		}
		if !slices.ContainsFunc(service.Build.Platforms, native) {
			return invalid("service %s has build.platforms: %s, and labs here run only linux/%s; add that one",
				name, strings.Join(service.Build.Platforms, ", "), arch)
		}
		service.Build.Platforms = nil
	}
	return nil
}

// checkImagePlatform refuses an image that is not for the platform which its service asks for.
// The daemon keeps one image under a name, and that may have been pulled for another.
func (b *Backend) checkImagePlatform(ctx context.Context, service *types.ServiceConfig, img *dockerbox.Image) error {
	if service.Platform == "" {
		return nil
	}
	arch, err := b.daemon.Arch(ctx)
	if err != nil {
		return err
	}
	found, err := b.daemon.Client.ImageInspect(ctx, img.ID)
	if err != nil {
		return b.daemon.Classify("inspect "+img.Ref, err)
	}
	if !isNative(found.Os+"/"+found.Architecture, arch) {
		return invalid("it has platform: %s, and the daemon's image %s is for %s/%s; pull it again with --platform",
			service.Platform, service.Image, found.Os, found.Architecture)
	}
	return nil
}
