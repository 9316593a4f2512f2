package egress_test

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"strings"
	"testing"
	"time"

	"github.com/belay-run/belay/internal/testbed"
)

// exchange is an HTTP/2 request, and the server's way of answering it.
type exchange struct {
	method, target, body string
	header, trailer      http.Header
	answer               http.HandlerFunc
}

func exchanges(t *testing.T) map[string]exchange {
	packed := compress(t, "gzip", strings.Repeat("a", 500))
	text := func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<html>") }
	file := func(w http.ResponseWriter, r *http.Request) {
		http.ServeContent(w, r, "a.txt", time.Time{}, strings.NewReader(strings.Repeat("0123456789", 150_000)))
	}
	return map[string]exchange{
		"no headers": {answer: text},
		"headers": {answer: text, header: http.Header{
			"X-Forwarded-For": {"a"}, "Forwarded": {"b"}, "Te": {"trailers"}, "Cookie": {"a=1; b=2"}, "X-Twice": {"1", "2"},
			"Accept-Encoding": {"br"}, "User-Agent": {"own"},
		}},
		"odd path":    {answer: text, target: "/a/../%2f//b?c=1;d=%zz&&"},
		"two slashes": {answer: text, target: "//a?"},
		"star":        {answer: text, method: http.MethodOptions, target: "*"},
		"empty POST":  {answer: text, method: http.MethodPost},
		"large":       {answer: file, method: http.MethodPut, body: strings.Repeat("b", 1<<20)},
		"HEAD":        {answer: file, method: http.MethodHead},
		"range":       {answer: file, header: http.Header{"Range": {"bytes=3-7"}}},
		"unchanged":   {answer: file, header: http.Header{"If-None-Match": {"*"}}},
		"unasked gzip": {answer: func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Encoding", "gzip")
			fmt.Fprint(w, packed)
		}},
		"early hints": {answer: func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Link", "</a>")
			w.WriteHeader(http.StatusEarlyHints)
			w.Header().Del("Link")
		}},
		"trailers": {method: http.MethodPost, body: "body", trailer: http.Header{"X-Sum": {"1"}},
			answer: func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Trailer", "Grpc-Status")
				fmt.Fprint(w, "message")
				w.Header().Set("Grpc-Status", "0")
				w.Header().Set(http.TrailerPrefix+"Unannounced", "2")
			}},
		"one frame": {answer: func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Grpc-Status", "5")
			w.Header()["Content-Length"] = nil
		}},
		"cut short": {answer: func(w http.ResponseWriter, _ *http.Request) {
			fmt.Fprint(w, "only this")
			_ = http.NewResponseController(w).Flush()
			panic(http.ErrAbortHandler)
		}},
	}
}

// observe makes a request, and describes all that the client sees.
func (e exchange) observe(w *wire, transport http.RoundTripper, url string) string {
	var seen strings.Builder
	ctx := httptrace.WithClientTrace(w.Context(), &httptrace.ClientTrace{
		Got1xxResponse: func(status int, header textproto.MIMEHeader) error {
			fmt.Fprintln(&seen, status, header)
			return nil
		},
	})
	req, err := http.NewRequestWithContext(ctx, e.method, url, strings.NewReader(e.body))
	testbed.Check(w, err)
	req.URL.Opaque = e.target
	if strings.HasPrefix(e.target, "//") {
		req.URL.Opaque = "//" + req.Host + e.target
	}
	req.Header = e.header
	if e.header == nil {
		req.Header = http.Header{"User-Agent": nil}
	}
	req.Trailer = e.trailer
	resp, err := transport.RoundTrip(req)
	testbed.Check(w, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	fmt.Fprintln(&seen, resp.Proto, resp.Status, resp.ContentLength, resp.Header, resp.Trailer, err == nil, string(body))
	return seen.String()
}

func TestHTTP2IsTheSameWithAndWithoutTheProxy(t *testing.T) {
	all := exchanges(t)
	onEachRoute(t, []route{boundTunnel, boundTLS, freeTLS}, func(w *wire, r route) {
		answers := make(chan http.HandlerFunc, 1)
		requests := make(chan string, 1)
		w.serve(r, func(w http.ResponseWriter, r *http.Request) {
			body, err := io.ReadAll(r.Body)
			requests <- fmt.Sprintln(r.Proto, r.Method, r.Host, r.RequestURI, r.Header, r.Trailer, err, string(body))
			w.Header()["Date"] = nil
			w.Header()["Content-Type"] = nil
			(<-answers)(w, r)
		})
		observe := func(e exchange, transport http.RoundTripper) transcript {
			answers <- e.answer
			seen := e.observe(w, transport, r.origin())
			select {
			case request := <-requests:
				return transcript{server: request, client: seen}
			default:
				w.Fatalf("the server got no request, and the client saw %s", seen)
				return transcript{}
			}
		}
		direct := w.transport(r.withoutProxy(), 2)
		proxied := w.transport(r, 2)
		for name, e := range all {
			want := observe(e, direct)
			got := observe(e, proxied)
			testbed.Contains(w, want.server, "HTTP/2.0")
			if got != want {
				w.Errorf("%s: got\n%.500s\nand without the proxy\n%.500s", name, got, want)
			}
		}
	})
}

// Each line is answered before the next is sent.
func TestStreamsAreNotHeldBack(t *testing.T) {
	w := newWire(t)
	w.serve(boundTLS, func(w http.ResponseWriter, r *http.Request) {
		controller := http.NewResponseController(w)
		_ = controller.EnableFullDuplex()
		encoding := r.Header.Get("Accept-Encoding")
		w.Header().Set("Content-Encoding", encoding)
		w.Header().Set("Content-Type", "text/event-stream")
		_ = controller.Flush()
		out := newEncoder(encoding, w)
		defer out.Close()
		for lines := bufio.NewScanner(r.Body); lines.Scan(); {
			fmt.Fprintln(out, "data:", lines.Text())
			_ = out.Flush()
			_ = controller.Flush()
		}
	})
	for _, version := range []int{1, 2} {
		transport := w.transport(boundTLS, version)
		for _, encoding := range append([]string{"identity"}, encodingNames...) {
			body, send := io.Pipe()
			req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, boundTLS.origin(), body)
			testbed.Check(t, err)
			req.Header.Set("Accept-Encoding", encoding)
			resp, err := transport.RoundTrip(req)
			testbed.Check(t, err)
			var events io.Reader
			for _, word := range []string{"one", "two", "three"} {
				fmt.Fprintln(send, word)
				if events == nil {
					events = newDecoder(t, encoding, resp.Body)
				}
				want := "data: " + word + "\n"
				testbed.Equal(t, fmt.Sprintf("%s in HTTP/%d", encoding, version), take(events, len(want)), want)
			}
			testbed.Check(t, send.Close())
			_, err = io.Copy(io.Discard, events)
			testbed.Check(t, err)
			testbed.Check(t, resp.Body.Close())
		}
	}
}

func TestServerLearnsThatTheClientHasGone(t *testing.T) {
	w := newWire(t)
	gone := make(chan struct{})
	w.serve(boundTLS, func(w http.ResponseWriter, r *http.Request) {
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
		gone <- struct{}{}
	})
	for _, version := range []int{1, 2} {
		req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, boundTLS.origin(), nil)
		testbed.Check(t, err)
		resp, err := w.transport(boundTLS, version).RoundTrip(req)
		testbed.Check(t, err)
		_ = resp.Body.Close()
		select {
		case <-gone:
		case <-time.After(patience):
			t.Fatalf("in HTTP/%d, the server still waits", version)
		}
	}
}
