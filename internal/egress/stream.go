package egress

import (
	"io"
	"maps"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/mask"
)

// streamRelay passes HTTP/2 requests on to a target that has a bound secret.
// Unlike httputil.ReverseProxy, it adds and drops no header, and cleans no URL.
type streamRelay struct {
	proxy     *Proxy
	to        target
	transport http.RoundTripper
}

func (s *streamRelay) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	injector := s.proxy.injectorFor(s.to)
	out, err := s.outgoing(r, injector)
	if err != nil {
		http.Error(w, strings.TrimSpace(explainBadRequest(err)), http.StatusBadRequest)
		return
	}
	secrets := injector.mask()
	resp, err := s.roundTrip(w, out, secrets)
	if err != nil {
		status, text := explain(s.to.String(), err)
		http.Error(w, strings.TrimSpace(secrets.String(text)), status)
		return
	}
	defer resp.Body.Close()
	if err := relayStream(w, resp, secrets); err != nil {
		panic(http.ErrAbortHandler) // which is how a handler resets its stream
	}
}

func (s *streamRelay) outgoing(r *http.Request, injector *injector) (*http.Request, error) {
	if r.Method == http.MethodConnect {
		return nil, errNoProxy
	}
	out := r.Clone(r.Context())
	out.RequestURI = ""
	out.Trailer = r.Trailer // the server fills this very map when the body ends
	if r.ContentLength == 0 {
		out.Body = nil
	}
	if !s.to.isNamedBy(r.Host) {
		out.Host = s.to.hostHeader()
	}
	out.URL = &url.URL{Scheme: s.to.scheme, Host: s.to.String(), Opaque: injector.inQuery(r.RequestURI)}
	if strings.HasPrefix(out.URL.Opaque, "//") {
		out.URL.Opaque = "//" + out.Host + out.URL.Opaque
	}
	for name, values := range out.Header {
		for i := range values {
			var err error
			values[i], err = injector.inHeader(name, values[i])
			if err != nil {
				return nil, err
			}
		}
	}
	suppress(out.Header, "User-Agent")
	return out, nil
}

// suppress keeps net/http from making up the fields that a header lacks.
func suppress(header http.Header, names ...string) {
	for _, name := range names {
		if _, present := header[name]; !present {
			header[name] = nil
		}
	}
}

// roundTrip sends a request, and passes on the interim responses that come before the last.
func (s *streamRelay) roundTrip(w http.ResponseWriter, out *http.Request, secrets mask.Secrets) (*http.Response, error) {
	// They arrive on another goroutine, and can do so after a cancelled request has returned.
	var mu sync.Mutex
	var over bool
	defer func() {
		mu.Lock()
		defer mu.Unlock()
		over = true
	}()
	interim := func(status int, header textproto.MIMEHeader) error {
		mu.Lock()
		defer mu.Unlock()
		if !over {
			copyMasked(w.Header(), "", http.Header(header), secrets)
			w.WriteHeader(status)
			clear(w.Header())
		}
		return nil
	}
	ctx := httptrace.WithClientTrace(out.Context(), &httptrace.ClientTrace{Got1xxResponse: interim})
	return s.transport.RoundTrip(out.WithContext(ctx))
}

func copyMasked(to http.Header, prefix string, from http.Header, secrets mask.Secrets) {
	for name, values := range from {
		for _, value := range values {
			to[prefix+name] = append(to[prefix+name], secrets.String(value))
		}
	}
}

func relayStream(w http.ResponseWriter, resp *http.Response, secrets mask.Secrets) error {
	header := w.Header()
	copyMasked(header, "", resp.Header, secrets)
	suppress(header, "Date", "Content-Type", "Content-Length")
	if len(resp.Trailer) > 0 {
		header.Set("Trailer", strings.Join(slices.Sorted(maps.Keys(resp.Trailer)), ", "))
	}
	a := answer{status: resp.StatusCode, header: resp.Header.Get, body: resp.Body, length: resp.ContentLength}
	if a.length != 0 && hasBody(resp.Request.Method, resp.StatusCode) {
		a.conceal(resp.Request.Context(), secrets)
	}
	if a.length != resp.ContentLength {
		header.Set("Content-Length", strconv.FormatInt(a.length, 10))
	}
	w.WriteHeader(resp.StatusCode)

	// gRPC wants an answer without a body to be one frame, so that is not flushed.
	controller := http.NewResponseController(w)
	if a.length != 0 {
		if err := controller.Flush(); err != nil {
			return err
		}
	}
	flushing := ctxio.WriterFunc(func(p []byte) (int, error) {
		n, err := w.Write(p)
		if err != nil {
			return n, err
		}
		return n, controller.Flush()
	})
	if _, err := io.Copy(flushing, a.body); err != nil {
		return err
	}
	copyMasked(header, http.TrailerPrefix, resp.Trailer, secrets)
	return nil
}
