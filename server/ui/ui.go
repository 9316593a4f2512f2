// Package ui is the page that belay ui serves, with what that page asks for.
//
// The page itself holds no data, and all else needs the token. That travels in a
// header, since a cookie would also go to every other port of the machine.
package ui

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/http"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/listen"
	"github.com/belay-run/belay/state"
)

//go:embed page
var files embed.FS

// Config describes the server.
type Config struct {
	Engine *engine.Engine
	// Token must not be empty. The page is opened as /#token=TOKEN.
	Token string
	// Resume sets a run going, and returns without waiting for its end.
	Resume func(ctx context.Context, id string) error
}

type server struct{ Config }

// policy lets the page load nothing from elsewhere, and makes the browser refuse any text that is set as HTML.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

// New returns a handler for a listener on loopback.
func New(config Config) http.Handler {
	s, mux := server{config}, http.NewServeMux()
	page, _ := fs.Sub(files, "page") // the name is valid
	mux.Handle("GET /", http.FileServerFS(page))
	for pattern, handler := range map[string]http.HandlerFunc{
		"GET /api/runs":                replying(s.runs),
		"GET /api/runs/{run}":          replying(s.run),
		"GET /api/runs/{run}/step":     replying(s.step),
		"GET /api/runs/{run}/changes":  replying(s.changes),
		"GET /api/runs/{run}/patch":    replying(s.patch),
		"GET /api/runs/{run}/network":  replying(s.network),
		"GET /api/runs/{run}/log":      s.log,
		"POST /api/runs/{run}/approve": replying(s.approve),
		"POST /api/runs/{run}/cancel":  replying(s.cancel),
		"POST /api/runs/{run}/resume":  replying(s.resume),
	} {
		mux.Handle(pattern, s.withToken(handler))
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", policy)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		switch origin := r.Header.Get("Origin"); {
		case !listen.IsLoopback(r.Host): // as when another site's name has been pointed at this machine
			refuse(w, http.StatusForbidden, "open this page as localhost or 127.0.0.1")
		case origin != "" && origin != "http://"+r.Host:
			refuse(w, http.StatusForbidden, "requests from other sites are refused")
		default:
			mux.ServeHTTP(w, r)
		}
	})
}

func (s server) withToken(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if s.Token == "" || subtle.ConstantTimeCompare([]byte(r.Header.Get("Authorization")), []byte("Bearer "+s.Token)) != 1 {
			refuse(w, http.StatusUnauthorized, "the token is missing or out of date; open the address that belay ui printed")
			return
		}
		r.Body = http.MaxBytesReader(w, r.Body, 1<<20)
		next(w, r)
	}
}

type problem struct {
	Error string `json:"error"`
}

func refuse(w http.ResponseWriter, status int, message string) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(problem{message}) // nobody is left to tell
}

func statusOf(err error) int {
	switch {
	case errors.Is(err, state.ErrNoSuchRun), errors.Is(err, state.ErrBadRunID):
		return http.StatusNotFound
	case errors.Is(err, state.ErrRunHeld):
		return http.StatusConflict
	case errors.Is(err, container.ErrInvalid):
		return http.StatusBadRequest
	}
	return http.StatusInternalServerError
}

// replying sends a result as JSON, unless the page has it already.
func replying[T any](answer func(*http.Request) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		result, err := answer(r)
		var body []byte
		if err == nil {
			body, err = json.Marshal(result)
		}
		if err != nil {
			refuse(w, statusOf(err), err.Error())
			return
		}
		etag := fmt.Sprintf(`"%.12x"`, sha256.Sum256(body))
		w.Header().Set("ETag", etag)
		if r.Header.Get("If-None-Match") == etag {
			w.WriteHeader(http.StatusNotModified)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write(body) // as above
	}
}
