package egress

import (
	"context"
	"crypto/tls"
	"encoding/base64"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"

	"github.com/belay-run/belay/internal/mask"
)

// target is the one destination of the requests inside a tunnel.
type target struct {
	destination
	scheme string
	// first holds the connection that was made when the tunnel was allowed.
	first chan net.Conn
}

// forward serves conn's HTTP requests: to fixed, or else to where each one's URL says.
func (p *Proxy) forward(ctx context.Context, conn *client, fixed *target) {
	transport := &http.Transport{
		TLSClientConfig: &tls.Config{RootCAs: p.Roots, MinVersion: tls.VersionTLS12},
		DialContext: func(ctx context.Context, _, address string) (net.Conn, error) {
			if fixed != nil {
				select {
				case first := <-fixed.first:
					return first, nil
				default:
				}
			}
			to, err := parseDestination(address, 0)
			if err != nil {
				return nil, err
			}
			return p.connect(ctx, to)
		},
	}
	defer transport.CloseIdleConnections()
	serveHTTP(ctx, conn, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		to := fixed
		if to == nil {
			d, err := parseDestination(r.URL.Host, map[string]int{"http": 80, "https": 443}[r.URL.Scheme])
			if err != nil || r.Method == http.MethodConnect {
				http.Error(w, "this is belay's proxy, and a request to it needs a whole URL", http.StatusBadRequest)
				return
			}
			to = &target{destination: d, scheme: r.URL.Scheme}
		}
		p.reverseProxy(to, transport).ServeHTTP(w, r)
	}))
}

func (p *Proxy) reverseProxy(to *target, transport http.RoundTripper) *httputil.ReverseProxy {
	secrets := p.secretsFor(to.destination)
	var sent []string // every form in which a secret went out
	return &httputil.ReverseProxy{
		Transport: transport, FlushInterval: -1, ErrorLog: log.New(io.Discard, "", 0),
		Rewrite: func(r *httputil.ProxyRequest) {
			// The Host header follows the destination, or a shared front end could be steered to another's site.
			r.Out.URL.Scheme, r.Out.URL.Host, r.Out.URL.RawQuery = to.scheme, to.String(), r.In.URL.RawQuery
			r.Out.Host = strings.TrimSuffix(to.String(), map[string]string{"http": ":80", "https": ":443"}[to.scheme])
			// A sandbox could otherwise have a key cross the network in the clear.
			if len(secrets) > 0 && (to.scheme == "https" || to.port != 80 && to.port != 443) {
				sent = inject(r.Out, secrets)
			}
		},
		ModifyResponse: func(response *http.Response) error {
			if len(sent) > 0 {
				conceal(response, mask.New(sent...))
			}
			return nil
		},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
			status, text := explain(to.String(), err)
			http.Error(w, strings.TrimSpace(mask.New(sent...).String(text)), status)
		},
	}
}

// inject puts secrets in place of their placeholders in headers and the query.
// Bodies are left alone: a model would be glad to read a key back, encoded.
func inject(r *http.Request, secrets []secret) (sent []string) {
	for _, s := range secrets {
		value := strings.TrimSpace(s.Value)
		sent = append(sent, value, url.QueryEscape(value))
		r.URL.RawQuery = strings.ReplaceAll(r.URL.RawQuery, s.Placeholder, url.QueryEscape(value))
		for _, values := range r.Header {
			for i := range values {
				values[i] = strings.ReplaceAll(values[i], s.Placeholder, value)
			}
		}
		if user, password, ok := r.BasicAuth(); ok && strings.Contains(user+":"+password, s.Placeholder) {
			encoded := base64.StdEncoding.EncodeToString([]byte(strings.ReplaceAll(user+":"+password, s.Placeholder, value)))
			r.Header.Set("Authorization", "Basic "+encoded)
			sent = append(sent, encoded)
		}
	}
	// The transport then asks for gzip and undoes it, so the response can be searched.
	r.Header.Del("Accept-Encoding")
	return sent
}

// conceal masks the secrets in a response, since an error may quote the key that it refuses.
func conceal(response *http.Response, secrets mask.Secrets) {
	for _, values := range response.Header {
		for i := range values {
			values[i] = secrets.String(values[i])
		}
	}
	if response.StatusCode == http.StatusSwitchingProtocols || response.Request.Method == http.MethodHead {
		return
	}
	response.Header.Del("Content-Length")
	response.ContentLength = -1
	response.Body = struct {
		io.Reader
		io.Closer
	}{secrets.Reader(response.Body), response.Body}
}
