package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"time"

	cerrdefs "github.com/containerd/errdefs"
	"github.com/distribution/reference"
	"github.com/docker/docker/api/types/events"
	"github.com/docker/docker/api/types/registry"
	"github.com/docker/docker/pkg/jsonmessage"
	"github.com/google/go-containerregistry/pkg/authn"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/opencontainers/go-digest"

	belay "github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/catalog"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/image"
	"github.com/belay-run/belay/state"
)

// Report tells a client how a transfer is going. Calls do not overlap.
type Report func(jsonmessage.JSONMessage)

// credentials are a client's, for whichever registry its request is about. The server's own are never used.
type credentials registry.AuthConfig

func (c *credentials) Resolve(authn.Resource) (authn.Authenticator, error) {
	config := authn.AuthConfig{Username: c.Username, Password: c.Password, Auth: c.Auth, IdentityToken: c.IdentityToken, RegistryToken: c.RegistryToken}
	if config == (authn.AuthConfig{}) {
		return authn.Anonymous, nil
	}
	return authn.FromConfig(config), nil
}

// Login checks credentials, and does not keep them.
func Login(ctx context.Context, auth *registry.AuthConfig) error {
	address := strings.TrimPrefix(strings.TrimPrefix(auth.ServerAddress, "https://"), "http://")
	host, _, _ := strings.Cut(address, "/")
	authenticator, _ := (*credentials)(auth).Resolve(nil) // never fails
	err := image.Login(ctx, host, authenticator)
	if errors.Is(err, belay.ErrImageNotFound) {
		return fault.Newf(cerrdefs.ErrUnauthenticated, "unauthorized: the registry refused this name and password")
	}
	return err
}

// parseSource joins a name with a tag or digest.
func parseSource(name, tag string) (reference.Named, error) {
	named, err := reference.ParseNormalizedNamed(name)
	switch pinned, notDigest := digest.Parse(tag); {
	case err != nil:
	case notDigest == nil:
		named, err = reference.WithDigest(reference.TrimNamed(named), pinned)
	case tag != "":
		named, err = reference.WithTag(reference.TrimNamed(named), tag)
	default:
		named, err = reference.ParseDockerRef(name)
	}
	if err != nil {
		return nil, invalid("%w", err)
	}
	return named, nil
}

func archOf(platform string) (string, error) {
	parsed, err := v1.ParsePlatform(platform)
	if err != nil || cmp.Or(parsed.OS, "linux") != "linux" {
		return "", invalid("the platform %q is not one such as linux/amd64", platform)
	}
	return cmp.Or(parsed.Architecture, runtime.GOARCH), nil
}

// Pull fetches an image from its registry.
func (d *Daemon) Pull(ctx context.Context, name, tag, platform string, auth *registry.AuthConfig, report Report) error {
	ref, err := parseSource(name, tag)
	if err != nil {
		return err
	}
	arch, err := archOf(platform)
	if err != nil {
		return err
	}
	shown := reference.FamiliarString(ref)
	before, _ := d.image(ctx, shown)
	var reported time.Time
	progress := func(done, total int64) {
		if done == total || time.Since(reported) > 100*time.Millisecond {
			reported = time.Now()
			report(jsonmessage.JSONMessage{ID: "layers", Status: "Downloading", Progress: &jsonmessage.JSONProgress{Current: done, Total: total}})
		}
	}
	return d.withBlobs(func(blobs state.Blobs) error {
		manifest, err := d.fetch(ctx, blobs, ref, arch, (*credentials)(auth), progress)
		if err != nil {
			return err
		}
		pinned, _ := reference.WithDigest(reference.TrimNamed(ref), manifest) // a valid digest
		id, err := d.addImage(ctx, blobs, manifest, arch, ref, pinned)
		if err != nil {
			return err
		}
		verdict := "Downloaded newer image"
		if before != nil && before.ID == id {
			verdict = "Image is up to date"
		}
		d.emitImage(events.ActionPull, shown, reference.FamiliarName(ref))
		report(jsonmessage.JSONMessage{Status: "Digest: " + manifest.String()})
		report(jsonmessage.JSONMessage{Status: fmt.Sprintf("Status: %s for %s", verdict, shown)})
		return nil
	})
}

func (d *Daemon) fetch(ctx context.Context, blobs state.Blobs, ref reference.Named, arch string, keys authn.Keychain, progress image.Progress) (digest.Digest, error) {
	if d.Simulated {
		config := v1.Config{Cmd: []string{"sh"}, Env: []string{defaultPath}}
		img, err := image.Empty(arch).Extended(config, nil, v1.History{Author: "made up as " + ref.String()})
		if err != nil {
			return "", err
		}
		return img.Put(ctx, blobs)
	}
	manifest, err := image.Pull(ctx, blobs, ref, arch, keys, progress)
	if err == nil {
		return manifest, catalog.NotePull(d.Store.Dir(), ref, manifest)
	}
	// An ephemeral daemon starts without the images that a lasting one would still have.
	if last := catalog.LastPull(d.Store.Dir(), ref); d.Ephemeral && errors.Is(err, belay.ErrUnavailable) {
		if _, absent := image.Load(ctx, blobs, last, arch); absent == nil {
			d.Log.Warn().Msgf("cannot reach the registry of %s; using the copy that was pulled last", reference.FamiliarString(ref))
			return last, nil
		}
	}
	return "", err
}

// Push sends a tag to its registry or, with none, all tags of the repository.
func (d *Daemon) Push(ctx context.Context, name, tag string, auth *registry.AuthConfig, report Report) error {
	ref, err := parseSource(name, tag)
	if err != nil {
		return err
	}
	tags := d.tagsOf(ref, tag == "" && strings.LastIndex(name, ":") <= strings.LastIndex(name, "/"))
	if len(tags) == 0 {
		return notFound("An image does not exist locally with the tag: %s", reference.FamiliarString(ref))
	}
	report(jsonmessage.JSONMessage{Status: fmt.Sprintf("The push refers to repository [%s]", ref.Name())})
	return d.withBlobs(func(blobs state.Blobs) error {
		for _, tagged := range tags {
			img, err := d.image(ctx, tagged.String())
			if err != nil {
				return err
			}
			if err := image.Push(ctx, blobs, img.Image, tagged, (*credentials)(auth)); err != nil {
				return err
			}
			pinned, _ := reference.WithDigest(reference.TrimNamed(ref), img.Digest()) // a valid digest
			if _, err := d.addImage(ctx, blobs, img.Digest(), image.AnyArch, pinned); err != nil {
				return err
			}
			d.emitImage(events.ActionPush, reference.FamiliarString(tagged), reference.FamiliarName(ref))
			report(jsonmessage.JSONMessage{Status: fmt.Sprintf("%s: digest: %s size: %d", tagged.Tag(), img.Digest(), img.ManifestSize())})
		}
		return nil
	})
}

// tagsOf returns ref, if an image has that tag; or with all, each tag in its repository.
func (d *Daemon) tagsOf(ref reference.Named, all bool) (tags []reference.NamedTagged) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, img := range d.images {
		for _, text := range img.Tags {
			named, _ := reference.ParseNormalizedNamed(text)
			if tagged, ok := named.(reference.NamedTagged); ok && (all && tagged.Name() == ref.Name() || tagged.String() == ref.String()) {
				tags = append(tags, tagged)
			}
		}
	}
	slices.SortFunc(tags, func(a, b reference.NamedTagged) int { return strings.Compare(a.Tag(), b.Tag()) })
	return tags
}
