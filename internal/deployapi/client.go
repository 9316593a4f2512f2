package deployapi

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"net/url"
	"strings"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/fault"
)

// Client talks to one environment of a server. What the server refuses is an *Error.
type Client struct {
	HTTP *http.Client
	// URL is the server's, and Token may be empty.
	URL, Token string
	// Environment is a name or an ID. It may be empty if the caller has only one.
	Environment string
}

func (c *Client) send(ctx context.Context, method, path string, header http.Header, body io.Reader) (io.ReadCloser, error) {
	req, err := http.NewRequestWithContext(ctx, method, strings.TrimSuffix(c.URL, "/")+"/api/environments"+path, body)
	if err != nil {
		return nil, fault.Newf(container.ErrInvalid, "%w", err)
	}
	if maps.Copy(req.Header, header); c.Token != "" {
		req.Header.Set("Authorization", "Bearer "+c.Token)
	}
	resp, err := c.HTTP.Do(req)
	switch {
	case ctx.Err() != nil && err != nil:
		return nil, ctx.Err()
	case err != nil:
		return nil, fault.Newf(container.ErrUnavailable, "no answer from the deployment server: %w", errors.Unwrap(err))
	case resp.StatusCode < 300:
		return resp.Body, nil
	}
	defer resp.Body.Close()
	refusal := &Error{Status: resp.StatusCode}
	if json.NewDecoder(io.LimitReader(resp.Body, 1<<20)).Decode(refusal) != nil || refusal.Code == "" {
		return nil, fault.Newf(container.ErrUnavailable, "the server answered %s, and not as a deployment server does; check its address", resp.Status)
	}
	return nil, refusal
}

// within is send for a path in the environment.
func (c *Client) within(ctx context.Context, method, path string, header http.Header, body io.Reader) (io.ReadCloser, error) {
	if c.Environment == "" {
		list, err := decode[Environments](c.send(ctx, http.MethodGet, "", nil, nil))
		if err != nil {
			return nil, err
		}
		var names []string
		for _, e := range list.Environments {
			names = append(names, e.Name)
		}
		if len(names) == 0 {
			return nil, fault.Newf(container.ErrInvalid, "your token is good, but you are in no environment's team; ask whoever runs the server")
		} else if len(names) > 1 {
			return nil, fault.Newf(container.ErrInvalid, "name an environment; you may use %d: %s", len(names), strings.Join(names, ", "))
		}
		c.Environment = names[0]
	}
	return c.send(ctx, method, "/"+url.PathEscape(c.Environment)+path, header, body)
}

func decode[T any](body io.ReadCloser, err error) (*T, error) {
	if err != nil {
		return nil, err
	}
	defer body.Close()
	value := new(T)
	if err := json.NewDecoder(body).Decode(value); err != nil {
		return nil, fault.Newf(container.ErrUnavailable, "read the deployment server's answer: %w", err)
	}
	return value, nil
}

// discard is decode for an answer that has no body.
func discard(body io.ReadCloser, err error) error {
	if err != nil {
		return err
	}
	return body.Close()
}

// DeployOptions adjusts Deploy.
type DeployOptions struct {
	// Key is for KeyHeader.
	Key string
	// Refresh pulls the tag again even if the request is the same as the last. The deployment must exist.
	Refresh  bool
	Progress func(phase string)
}

// Deploy returns once the request has been carried out. If ctx ends, the server goes on.
func (c *Client) Deploy(ctx context.Context, req *Request, opts DeployOptions) (*Deployment, error) {
	body, err := json.Marshal(req)
	if err != nil {
		return nil, err
	}
	header, method, path := http.Header{"Content-Type": {"application/json"}}, http.MethodPost, "/containers"
	if opts.Key != "" {
		header.Set(KeyHeader, opts.Key)
	}
	if opts.Refresh {
		method, path = http.MethodPut, containerPath(req.Name)
	}
	if opts.Progress != nil {
		header.Set("Prefer", "progress")
		ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{Got1xxResponse: func(_ int, header textproto.MIMEHeader) error {
			opts.Progress(header.Get(PhaseHeader))
			return nil
		}})
	}
	return decode[Deployment](c.within(ctx, method, path, header, bytes.NewReader(body)))
}

func containerPath(name string) string { return "/containers/" + url.PathEscape(name) }

// Upload sends the image that write writes, as an OCI layout or as "docker save" does.
func (c *Client) Upload(ctx context.Context, write func(io.Writer) error) (uploaded *Uploaded, err error) {
	err = ctxio.Pipe(write, func(archive io.Reader) (err error) {
		// With Expect, a refusal comes before the archive is sent.
		header := http.Header{"Content-Type": {"application/x-tar"}, "Expect": {"100-continue"}}
		uploaded, err = decode[Uploaded](c.within(ctx, http.MethodPost, "/images", header, io.NopCloser(archive)))
		return err
	})
	return uploaded, err
}

// List returns the environment's deployments, by name.
func (c *Client) List(ctx context.Context) (*Deployments, error) {
	return decode[Deployments](c.within(ctx, http.MethodGet, "/containers", nil, nil))
}

// Logs streams the last lines of a deployment's output, or with a negative tail all of it.
func (c *Client) Logs(ctx context.Context, name string, tail int, follow bool) (io.ReadCloser, error) {
	return c.within(ctx, http.MethodGet, fmt.Sprintf("%s/logs?tail=%d&follow=%t", containerPath(name), tail, follow), nil, nil)
}

// Abort rolls back the update that is under way.
func (c *Client) Abort(ctx context.Context, name string) error {
	return discard(c.within(ctx, http.MethodPost, containerPath(name)+"/abort", nil, nil))
}

// Remove takes a deployment down.
func (c *Client) Remove(ctx context.Context, name string) error {
	return discard(c.within(ctx, http.MethodDelete, containerPath(name), nil, nil))
}
