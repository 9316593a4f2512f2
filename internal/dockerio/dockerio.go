// Package dockerio gets images into a Docker daemon.
package dockerio

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/distribution/reference"
	dockerimage "github.com/docker/docker/api/types/image"
	dockerregistry "github.com/docker/docker/api/types/registry"
	"github.com/docker/docker/client"
	"github.com/google/go-containerregistry/pkg/authn"
	"github.com/google/go-containerregistry/pkg/name"
	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/image"
	"github.com/belay-run/belay/internal/imageref"
	"github.com/belay-run/belay/state"
)

// Pull has the daemon fetch an image. auth is from OwnCredentials, or registry.EncodeAuthConfig, or empty.
func Pull(ctx context.Context, cli *client.Client, ref reference.Named, auth string, progress image.Progress) error {
	body, err := cli.ImagePull(ctx, ref.String(), dockerimage.PullOptions{RegistryAuth: auth})
	if err != nil {
		return err
	}
	defer body.Close()
	return followProgress(body, progress)
}

// Load sends a stored image to the daemon, under a tag.
func Load(ctx context.Context, cli *client.Client, blobs state.Blobs, manifest digest.Digest, arch, tag string) error {
	stored, err := image.Load(ctx, blobs, manifest, arch)
	if err != nil {
		return err
	}
	named, err := imageref.ParseTag(tag)
	if err != nil {
		return err
	}
	return ctxio.Pipe(
		func(w io.Writer) error {
			return image.Save(ctx, blobs, w, image.Tagged{Image: stored, Tags: []reference.NamedTagged{named}})
		},
		func(r io.Reader) error {
			response, err := cli.ImageLoad(ctx, r, client.ImageLoadWithQuiet(true))
			if err != nil {
				return err
			}
			defer response.Body.Close()
			return followProgress(response.Body, nil)
		})
}

// OwnCredentials returns those that this user's Docker configuration has for an image's registry.
func OwnCredentials(ctx context.Context, ref reference.Named) (string, error) {
	repo, err := name.NewRepository(ref.Name())
	if err != nil {
		return "", fault.Newf(container.ErrInvalid, "%w", err)
	}
	var found *authn.AuthConfig
	authenticator, err := authn.Resolve(ctx, authn.DefaultKeychain, repo)
	if err == nil {
		found, err = authn.Authorization(ctx, authenticator)
	}
	if err != nil {
		return "", fmt.Errorf("read Docker's credentials: %w", err)
	}
	return dockerregistry.EncodeAuthConfig(dockerregistry.AuthConfig{
		Username: found.Username, Password: found.Password, IdentityToken: found.IdentityToken, RegistryToken: found.RegistryToken,
	})
}

// followProgress reads the daemon's reports on a transfer, where its failure is also to be found.
func followProgress(body io.Reader, progress image.Progress) error {
	type bytes struct{ Current, Total int64 }
	layers := map[string]bytes{}
	for dec := json.NewDecoder(body); ; {
		var report struct {
			ID, Status     string
			ProgressDetail bytes
			ErrorDetail    *struct{ Message string }
		}
		switch err := dec.Decode(&report); {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		case report.ErrorDetail != nil:
			return errors.New(report.ErrorDetail.Message)
		case report.Status == "Downloading":
			layers[report.ID] = report.ProgressDetail
		case report.Status == "Download complete":
			layers[report.ID] = bytes{layers[report.ID].Total, layers[report.ID].Total}
		default:
			continue
		}
		var sum bytes
		for _, layer := range layers {
			sum = bytes{sum.Current + layer.Current, sum.Total + layer.Total}
		}
		if progress != nil {
			progress(sum.Current, sum.Total)
		}
	}
}
