package deploy

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"

	"github.com/distribution/reference"
	dockerimage "github.com/docker/docker/api/types/image"
	"github.com/docker/docker/api/types/registry"
	"github.com/docker/docker/client"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/deployapi"
	"github.com/belay-run/belay/internal/dockerio"
	"github.com/belay-run/belay/internal/image"
	"github.com/belay-run/belay/internal/mask"
	"github.com/belay-run/belay/state"
)

const (
	// uploadedImage is the name of every upload, whatever its archive says: that could take a name from another image.
	uploadedImage  = "localhost/belay-deploy"
	maxUploadBytes = 16 << 30
)

// pull fetches a request's image anew, and returns its ID. One whose registry is "localhost" must be in the daemon already.
func (e *environment) pull(ctx context.Context, req *deployapi.Request, hide mask.Secrets) (id string, err error) {
	named, _ := reference.ParseNormalizedNamed(req.Reference()) // it has been checked
	host := reference.Domain(named)
	if host != "localhost" {
		var auth string
		if login, ok := e.Registries[host]; ok {
			auth, err = registry.EncodeAuthConfig(registry.AuthConfig{Username: login.Username, Password: string(login.Password), ServerAddress: host})
		} else if e.ownCredentials {
			auth, err = dockerio.OwnCredentials(ctx, named)
		}
		if err == nil {
			err = dockerio.Pull(ctx, e.docker, named, auth, nil)
		}
	}
	var found dockerimage.InspectResponse
	if err == nil {
		found, err = e.docker.ImageInspect(ctx, named.String())
	}
	if err != nil && !client.IsErrConnectionFailed(err) {
		err = badImage(deployapi.BadImage{Image: req.Reference(), Error: hide.String(err.Error()), Registry: host}, "Cannot pull Docker image")
	}
	return found.ID, err
}

func badImage(details deployapi.BadImage, message string) error {
	return refusal(http.StatusUnprocessableEntity, deployapi.CodeBadImage, message, details)
}

// removeImage leaves one that a container has.
func (e *environment) removeImage(ctx context.Context, ref string) {
	_, _ = e.docker.ImageRemove(ctx, ref, dockerimage.RemoveOptions{PruneChildren: true})
}

// upload loads an archive into the environment's daemon, under a name made from its content.
func (s *Server) upload(c *call) error {
	version, err := c.environment.docker.ServerVersion(c.Context())
	if err != nil {
		return c.environment.explain(err)
	}
	dir, err := s.store.TempDir()
	if err == nil {
		dir, err = os.MkdirTemp(dir, "upload-")
	}
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	archive, err := os.Create(filepath.Join(dir, "archive"))
	if err != nil {
		return err
	}
	defer archive.Close()
	size, err := io.Copy(archive, http.MaxBytesReader(c.ResponseWriter, c.Body, maxUploadBytes))
	if _, large := errors.AsType[*http.MaxBytesError](err); large || size == 0 {
		return invalidField("body", "must be an image's archive, of up to 16 GiB")
	} else if err = errors.Join(err, archive.Close()); err != nil {
		return err
	}
	scratch, err := state.Open(filepath.Join(dir, "store"))
	if err != nil {
		return err
	}
	defer scratch.Close()
	manifest, err := image.Import(c.Context(), scratch.Blobs(), archive.Name(), version.Arch)
	if errors.Is(err, container.ErrInvalid) || errors.Is(err, fs.ErrNotExist) {
		return badImage(deployapi.BadImage{Error: errors.Unwrap(err).Error()}, "Cannot read the image")
	} else if err != nil {
		return err
	}
	uploaded := deployapi.Uploaded{Image: uploadedImage, Tag: manifest.Encoded()[:32]}
	if err := dockerio.Load(c.Context(), c.environment.docker, scratch.Blobs(), manifest, version.Arch, uploaded.Image+":"+uploaded.Tag); err != nil {
		return c.environment.explain(err)
	}
	return reply(c, http.StatusCreated, &uploaded)
}
