package image

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/distribution/reference"
	"github.com/google/go-containerregistry/pkg/authn"
	"github.com/google/go-containerregistry/pkg/name"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/google/go-containerregistry/pkg/v1/remote/transport"
	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/state"
)

// Pull stores the image that ref names now, and returns the digest that pins it.
func Pull(ctx context.Context, blobs state.Blobs, ref reference.Named, arch string, keys authn.Keychain, progress Progress) (digest.Digest, error) {
	d, err := pull(ctx, blobs, ref, arch, keys, progress)
	if err != nil {
		return "", fmt.Errorf("pull %s: %w", reference.FamiliarString(ref), err)
	}
	return d, nil
}

func pull(ctx context.Context, blobs state.Blobs, ref reference.Named, arch string, keys authn.Keychain, progress Progress) (digest.Digest, error) {
	target, err := name.ParseReference(ref.String())
	if err != nil {
		return "", bad("%w", err)
	}
	options, closeIdle := remoteOptions(keys)
	defer closeIdle()

	var src *registry
	var img *Image
	err = retry(ctx, func() error {
		// A puller remembers a failed handshake, so each try gets its own.
		puller, err := remote.NewPuller(options...)
		if err != nil {
			return err
		}
		src = &registry{puller: puller, repo: target.Context()}
		if src.top, err = puller.Get(ctx, target); err != nil {
			return classify(err)
		}
		img, err = read(ctx, src, DigestOf(src.top.Digest), arch)
		return err
	})
	if err == nil {
		err = copyLayers(ctx, blobs, src, img.Manifest.Layers, progress)
	}
	if err != nil {
		return "", err
	}
	return img.Put(ctx, blobs)
}

// Login checks that a registry takes the credentials.
func Login(ctx context.Context, host string, auth authn.Authenticator) error {
	target, err := name.NewRegistry(host)
	if err != nil {
		return bad("%w", err)
	}
	connections := remote.DefaultTransport.(*http.Transport).Clone()
	defer connections.CloseIdleConnections()
	authorized, err := transport.NewWithContext(ctx, target, auth, connections, nil)
	if err != nil {
		return classify(err)
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, target.Scheme()+"://"+target.RegistryStr()+"/v2/", nil)
	if err != nil {
		return err
	}
	resp, err := authorized.RoundTrip(req)
	if err == nil {
		defer resp.Body.Close()
		err = transport.CheckError(resp, http.StatusOK)
	}
	if err != nil {
		return classify(err)
	}
	return nil
}

// remoteOptions returns the options for talking to registries, and a function
// that closes the connections they leave open.
func remoteOptions(keys authn.Keychain) (options []remote.Option, closeIdle func()) {
	connections := remote.DefaultTransport.(*http.Transport).Clone()
	return []remote.Option{
		remote.WithTransport(connections),
		remote.WithAuthFromKeychain(keys),
		remote.WithUserAgent("belay"),
		// Retrying is left to the caller, which can also retry a body that breaks off.
		remote.WithRetryPredicate(func(error) bool { return false }),
	}, connections.CloseIdleConnections
}

type registry struct {
	puller *remote.Puller
	repo   name.Repository
	top    *remote.Descriptor
}

func (r *registry) manifest(ctx context.Context, d digest.Digest) (_ io.ReadCloser, err error) {
	found := r.top
	if DigestOf(found.Digest) != d {
		if found, err = r.puller.Get(ctx, r.repo.Digest(d.String())); err != nil {
			return nil, classify(err)
		}
	}
	return io.NopCloser(bytes.NewReader(found.Manifest)), nil
}

func (r *registry) blob(ctx context.Context, d digest.Digest) (io.ReadCloser, error) {
	layer, err := r.puller.Layer(ctx, r.repo.Digest(d.String()))
	if err != nil {
		return nil, classify(err)
	}
	body, err := layer.Compressed()
	if err != nil {
		return nil, classify(err)
	}
	return download{body}, nil
}

// download classifies the errors of a response's body.
type download struct{ io.ReadCloser }

func (d download) Read(p []byte) (int, error) {
	n, err := d.ReadCloser.Read(p)
	if err != nil && err != io.EOF { //nolint:errorlint // only a bare EOF is a clean end
		err = classify(err)
	}
	return n, err
}

// classify gives an error from a registry its class and its remedy.
func classify(err error) error {
	if errors.Is(err, context.Canceled) {
		return err
	}
	if refusal, ok := errors.AsType[*transport.Error](err); ok {
		switch refusal.StatusCode {
		case http.StatusNotFound:
			return fault.Newf(container.ErrImageNotFound, "the registry does not have it; check the name and the tag")
		case http.StatusUnauthorized, http.StatusForbidden:
			return fault.Newf(container.ErrImageNotFound, "the registry refused access; check the name, and if the image is private, run docker login")
		}
	}
	return fault.Newf(container.ErrUnavailable, "cannot reach the registry: %w", err)
}
