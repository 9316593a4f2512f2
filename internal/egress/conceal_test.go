package egress_test

import (
	"compress/gzip"
	"compress/zlib"
	"encoding/base64"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"testing"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/zstd"

	"github.com/belay-run/belay/internal/testbed"
)

var encodingNames = []string{"gzip", "deflate", "br", "zstd"}

type encoder interface {
	io.WriteCloser
	Flush() error
}

type identity struct{ io.Writer }

func (identity) Close() error { return nil }
func (identity) Flush() error { return nil }

func newEncoder(encoding string, w io.Writer) encoder {
	switch encoding {
	case "gzip":
		out, _ := gzip.NewWriterLevel(w, gzip.BestSpeed) // the level is valid
		return out
	case "deflate":
		out, _ := zlib.NewWriterLevel(w, zlib.BestSpeed)
		return out
	case "br":
		return brotli.NewWriterLevel(w, brotli.BestSpeed)
	case "zstd":
		out, _ := zstd.NewWriter(w, zstd.WithEncoderConcurrency(1), zstd.WithEncoderLevel(zstd.SpeedFastest))
		return out
	}
	return identity{w}
}

func newDecoder(t *testing.T, encoding string, r io.Reader) io.Reader {
	var err error
	switch encoding {
	case "gzip":
		r, err = gzip.NewReader(r)
	case "deflate":
		r, err = zlib.NewReader(r)
	case "br":
		r = brotli.NewReader(r)
	case "zstd":
		r, err = zstd.NewReader(r, zstd.WithDecoderConcurrency(1))
	}
	testbed.Check(t, err)
	return r
}

func compress(t *testing.T, encoding, text string) string {
	var packed strings.Builder
	out := newEncoder(encoding, &packed)
	_, err := io.WriteString(out, text)
	testbed.Check(t, err)
	testbed.Check(t, out.Close())
	return packed.String()
}

// fetch sends the placeholder in a header, in the query and as a password.
func (w *wire) fetch(version int, path, encoding string) (resp *http.Response, body string, err error) {
	req, err := http.NewRequestWithContext(w.Context(), http.MethodGet, boundTLS.origin()+path+"?key="+placeholder, nil)
	testbed.Check(w, err)
	req.Header.Set("Key", placeholder)
	req.Header.Set("Accept-Encoding", encoding)
	req.SetBasicAuth("me", placeholder)
	resp, err = w.transport(boundTLS, version).RoundTrip(req)
	testbed.Check(w, err)
	defer resp.Body.Close()
	data, err := io.ReadAll(resp.Body)
	return resp, string(data), err
}

func TestQuotedSecretIsMasked(t *testing.T) {
	w := newWire(t)
	w.serve(boundTLS, func(w http.ResponseWriter, r *http.Request) {
		quote := fmt.Sprint(r.Header.Get("Key"), " ", r.URL.RawQuery, " ", r.Header.Get("Authorization"))
		login := base64.StdEncoding.EncodeToString([]byte("me:" + realValue))
		testbed.Equal(t, "what the server got", quote, realValue+" key="+url.QueryEscape(realValue)+" Basic "+login)
		w.Header().Set("Quote", quote)
		w.Header().Set("Content-Encoding", r.Header.Get("Accept-Encoding"))
		out := newEncoder(r.Header.Get("Accept-Encoding"), w)
		defer out.Close()
		fmt.Fprint(out, quote[:4])
		if r.URL.Path == "/pieces" {
			_ = out.Flush()
			_ = http.NewResponseController(w).Flush()
			w.Header().Set(http.TrailerPrefix+"Quote", quote)
		}
		fmt.Fprint(out, quote[4:])
	})
	const want = "*** key=*** Basic ***"
	for _, version := range []int{1, 2} {
		for _, encoding := range append([]string{"identity"}, encodingNames...) {
			for _, path := range []string{"/whole", "/pieces"} {
				name := fmt.Sprintf("%s, %s, HTTP/%d", path, encoding, version)
				resp, body, err := w.fetch(version, path, encoding) //nolint:bodyclose // fetch does
				testbed.Check(t, err)
				plain, err := io.ReadAll(newDecoder(t, encoding, strings.NewReader(body)))
				testbed.Check(t, err)
				testbed.Equal(t, name, string(plain), want)
				testbed.Equal(t, name+": header", resp.Header.Get("Quote"), want)
				if path == "/pieces" {
					testbed.Equal(t, name+": trailer", resp.Trailer.Get("Quote"), want)
				} else {
					testbed.Equal(t, name+": length", resp.ContentLength, int64(len(body)))
				}
			}
		}
	}
}

func TestSecretLateInALargeBody(t *testing.T) {
	noise := make([]byte, 1<<20+100_000)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	w := newWire(t)
	bodies := map[string]string{}
	for _, encoding := range append([]string{"identity"}, encodingNames...) {
		bodies["/clean"+encoding] = compress(t, encoding, string(noise))
		bodies["/quote"+encoding] = compress(t, encoding, string(noise)+realValue+"end")
	}
	w.serve(boundTLS, func(w http.ResponseWriter, r *http.Request) {
		encoding := r.Header.Get("Accept-Encoding")
		w.Header().Set("Content-Encoding", encoding)
		w.Header().Set("Content-Length", strconv.Itoa(len(bodies[r.URL.Path+encoding])))
		fmt.Fprint(w, bodies[r.URL.Path+encoding])
	})

	_, body, err := w.fetch(1, "/quote", "identity") //nolint:bodyclose // fetch does
	testbed.Check(t, err)
	testbed.Equal(t, "the end", strings.TrimPrefix(body, string(noise)), strings.Repeat("*", len(realValue))+"end")

	for i, encoding := range encodingNames {
		version := 1 + i%2
		_, body, err := w.fetch(version, "/clean", encoding) //nolint:bodyclose // fetch does
		testbed.Check(t, err)
		testbed.Equal(t, encoding+" with no secret is as it was sent", body == bodies["/clean"+encoding], true)

		_, body, err = w.fetch(version, "/quote", encoding) //nolint:bodyclose // fetch does
		testbed.Equal(t, encoding+" is cut off with an error", err != nil, true)
		plain, _ := io.ReadAll(newDecoder(t, encoding, strings.NewReader(body)))
		testbed.Equal(t, encoding+" ends before the secret", len(plain) <= len(noise), true)
	}
}
