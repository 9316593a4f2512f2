package egress

import (
	"context"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/belay-run/belay/internal/mask"
	"github.com/belay-run/belay/internal/splice"
)

// conversation relays the HTTP/1 requests of one connection, one at a time. It writes the bytes
// that it read, which net/http cannot do, and so leaves it to the two ends what they mean.
type conversation struct {
	proxy  *Proxy
	client *peer
	// tunnelled is set if all requests go to one server. Otherwise each has a whole URL, or is a CONNECT.
	tunnelled bool
	to        target
	server    *peer
}

func (c *conversation) run(ctx context.Context) {
	defer c.hangUp()
	for c.awaitRequest() {
		r, err := readRequest(c.client.reader())
		if err != nil {
			badRequest(c.client, err)
			return
		}
		if r.method == http.MethodConnect && !c.tunnelled {
			c.hangUp()
			c.proxy.serveConnect(ctx, c.client, r.target)
			return
		}
		if !c.serve(ctx, r) {
			return
		}
	}
}

func (c *conversation) hangUp() {
	if c.server != nil {
		_ = c.server.Close()
		c.server = nil
	}
}

// awaitRequest reports whether another request has begun to arrive.
func (c *conversation) awaitRequest() bool {
	if c.server != nil {
		select {
		case <-c.client.readable():
		case <-c.server.readable():
			// The server has closed an idle connection. Outside a tunnel, the client may have other uses for its own.
			c.hangUp()
			if c.tunnelled {
				return false
			}
		}
	}
	return !c.client.ended()
}

// serve answers a request, and reports whether the connection can take another.
func (c *conversation) serve(ctx context.Context, r *request) bool {
	if err := c.route(r); err != nil {
		badRequest(c.client, err)
		return false
	}
	injector := c.proxy.injectorFor(c.to)
	if injector != nil {
		if err := injector.inRequest(r, c.to); err != nil {
			badRequest(c.client, err)
			return false
		}
	}
	if c.server == nil {
		conn, err := c.proxy.reach(ctx, c.to, "http/1.1")
		if err != nil {
			cannotServe(c.client, c.to.String(), err)
			return false
		}
		c.server = newPeer(ctx, conn)
	}
	return c.exchange(ctx, r, injector)
}

// route works out where a request goes, and takes out of it what was meant for the proxy.
func (c *conversation) route(r *request) error {
	if c.tunnelled {
		if r.method == http.MethodConnect {
			return errNoProxy
		}
		if strings.HasPrefix(r.target, "/") || r.target == "*" {
			return nil
		}
		// A server would go by the URL's host, and not by the header.
		_, err := r.takeURL()
		return err
	}
	to, err := r.takeURL()
	if err != nil {
		return err
	}
	r.fields = r.without("Proxy-Connection").without("Proxy-Authorization")
	if to != c.to {
		c.hangUp()
		c.to = to
	}
	return nil
}

// exchange sends a request and relays its answer, both at once: either end may wait for the other.
func (c *conversation) exchange(ctx context.Context, r *request, injector *injector) (more bool) {
	answered := make(chan struct{})
	sent := make(chan error, 1)
	go func() { sent <- c.send(r, answered) }()
	last, err := c.relayAnswer(ctx, r, injector)
	close(answered)

	if err == nil && last.status == http.StatusSwitchingProtocols {
		if <-sent == nil {
			splice.Join(ctx, c.client, c.server)
		}
		return false
	}
	if err == nil && last.length != untilClose && !last.closes(last.version) && !r.closes(r.version) {
		if <-sent == nil {
			return true
		}
		c.client.finish()
	} else {
		c.client.finish()
		_ = c.server.Close()
		<-sent
	}
	c.client.drain()
	return false
}

// send passes a request on. If the client then stops sending before it has its answer, the server is told.
func (c *conversation) send(r *request, answered <-chan struct{}) error {
	if _, err := io.WriteString(c.server, r.text()); err != nil {
		return err
	}
	if err := copyBody(c.server, c.client.reader(), r.length); err != nil {
		_ = c.server.CloseWrite()
		return err
	}
	select {
	case <-answered:
	case <-c.client.readable():
		if c.client.ended() {
			_ = c.server.CloseWrite()
		}
	}
	return nil
}

// relayAnswer passes on the interim responses and the last one, which it returns.
func (c *conversation) relayAnswer(ctx context.Context, r *request, injector *injector) (*response, error) {
	secrets := injector.mask()
	for {
		if c.server.ended() {
			return nil, io.ErrUnexpectedEOF
		}
		resp, err := readResponse(c.server.reader(), r.method)
		if err != nil {
			status, text := explain(c.to.String(), err)
			writeError(c.client, status, secrets.String(text))
			return nil, err
		}
		if injector != nil && resp.length != 0 {
			return resp, c.relayConcealed(ctx, resp, secrets)
		}
		if _, err := io.WriteString(c.client, secrets.String(resp.text())); err != nil {
			return nil, err
		}
		if resp.status >= http.StatusOK || resp.status == http.StatusSwitchingProtocols {
			return resp, copyBody(c.client, c.server.reader(), resp.length)
		}
	}
}

// relayConcealed passes on a response that has a body, with the secrets masked.
func (c *conversation) relayConcealed(ctx context.Context, resp *response, secrets mask.Secrets) error {
	chunks := &chunkReader{in: c.server.reader(), framing: io.Discard}
	a := answer{status: resp.status, header: resp.get, body: chunks, length: resp.length}
	if resp.length != inChunks {
		a.body = plainBody(c.server.reader(), resp.length)
	}
	a.conceal(ctx, secrets)
	if a.length != resp.length {
		resp.fields = resp.with("Content-Length", strconv.FormatInt(a.length, 10))
	}
	if _, err := io.WriteString(c.client, secrets.String(resp.text())); err != nil {
		return err
	}
	if resp.length != inChunks {
		_, err := io.Copy(c.client, a.body)
		return err
	}
	if err := writeChunks(c.client, a.body); err != nil {
		return err
	}
	_, err := io.WriteString(c.client, secrets.String(chunks.trailer.text()))
	return err
}
