package dockerapi

import (
	"context"
	"errors"
	"net/http"
	"regexp"
	"strings"
	"time"

	cerrdefs "github.com/containerd/errdefs"
	"github.com/docker/docker/api/types/versions"
	"github.com/rs/zerolog"

	"github.com/belay-run/belay/internal/fault"
)

const (
	apiVersion    = "1.44"
	minAPIVersion = "1.12"
)

func (s *Server) route() {
	for pattern, handle := range map[string]func(*exchange) error{
		"GET /_ping": s.ping, "GET /version": s.showVersion, "GET /info": s.info, "GET /events": s.events, "POST /auth": s.login,

		"GET /containers/json":          s.listContainers,
		"POST /containers/create":       s.createContainer,
		"GET /containers/{id}/json":     s.inspectContainer,
		"DELETE /containers/{id}":       s.removeContainer,
		"POST /containers/{id}/start":   s.start,
		"POST /containers/{id}/stop":    stopping(s.daemon.Stop),
		"POST /containers/{id}/restart": stopping(s.daemon.Restart),
		"POST /containers/{id}/kill":    s.kill,
		"POST /containers/{id}/pause":   s.pause(true),
		"POST /containers/{id}/unpause": s.pause(false),
		"POST /containers/{id}/wait":    s.wait,
		"POST /containers/{id}/rename":  s.rename,
		"GET /containers/{id}/top":      s.top,
		"GET /containers/{id}/stats":    s.stats,
		"GET /containers/{id}/changes":  s.changes,
		"GET /containers/{id}/archive":  s.copyOut,
		"PUT /containers/{id}/archive":  s.copyIn,
		"GET /containers/{id}/logs":     s.logs,
		"POST /containers/{id}/attach":  s.attach,
		"POST /containers/{id}/resize":  resizing(s.daemon.Resize),
		"POST /containers/{id}/exec":    s.createExec,
		"POST /exec/{id}/start":         s.startExec,
		"POST /exec/{id}/resize":        resizing(s.daemon.ResizeExec),
		"GET /exec/{id}/json":           s.inspectExec,

		"GET /images/json":       s.listImages,
		"POST /images/create":    s.createImage,
		"POST /images/load":      s.loadImages,
		"GET /images/get":        s.saveImages,
		"GET /images/{id...}":    byVerb(map[string]func(*exchange) error{"json": s.inspectImage, "get": s.saveImages}),
		"POST /images/{id...}":   byVerb(map[string]func(*exchange) error{"tag": s.tagImage, "push": s.pushImage}),
		"DELETE /images/{id...}": s.removeImage,
		"POST /commit":           s.commit,

		"GET /volumes": s.listVolumes, "POST /volumes/create": s.createVolume, "GET /volumes/{id}": s.inspectVolume, "DELETE /volumes/{id}": s.removeVolume,

		"GET /networks": s.listNetworks, "GET /networks/{$}": s.listNetworks, "POST /networks/create": s.createNetwork,
		"GET /networks/{id}": s.inspectNetwork, "DELETE /networks/{id}": s.removeNetwork,
		"POST /networks/{id}/connect": s.connect, "POST /networks/{id}/disconnect": s.disconnect,

		// "docker inspect" asks here for a name that nothing else has.
		"GET /plugins/{id...}": func(*exchange) error { return fault.Newf(cerrdefs.ErrNotFound, "belay has no plugins") },
		"/":                    notImplemented,
	} {
		s.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			x := w.(*exchange)
			x.Request, x.id = r, r.PathValue("id")
			x.err = handle(x)
		})
	}
}

// byVerb routes by the end of the path, since an image's name may have slashes.
func byVerb(handlers map[string]func(*exchange) error) func(*exchange) error {
	return func(x *exchange) error {
		if i := strings.LastIndex(x.id, "/"); i > 0 && handlers[x.id[i+1:]] != nil {
			handle := handlers[x.id[i+1:]]
			x.id = x.id[:i]
			return handle(x)
		}
		return notImplemented(x)
	}
}

func notImplemented(x *exchange) error {
	hint := "docs/serve.md lists the endpoints that it has"
	if p := x.URL.Path; strings.HasPrefix(p, "/build") || p == "/session" || p == "/grpc" {
		hint = "it builds no images, so build elsewhere and pull or load the result"
	}
	return fault.Newf(cerrdefs.ErrNotImplemented, "belay does not implement %s %s; %s", x.Method, x.URL.Path, hint)
}

var versionPrefix = regexp.MustCompile(`^/v([0-9]+\.[0-9]+)/`)

// ServeHTTP implements http.Handler.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.requests.RLock()
	defer s.requests.RUnlock()
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	defer context.AfterFunc(s.life, cancel)()
	x, began := &exchange{Request: r.Clone(ctx), w: w, version: apiVersion}, time.Now()
	for name, value := range map[string]string{"Api-Version": apiVersion, "Ostype": "linux", "Docker-Experimental": "false", "Server": "belay/" + s.version} {
		w.Header().Set(name, value)
	}
	if match := versionPrefix.FindStringSubmatch(r.URL.Path); match != nil {
		x.version, x.URL.Path, x.URL.RawPath = match[1], r.URL.Path[len(match[0])-1:], ""
	}
	// A container's name may be given with its slash.
	x.URL.Path = strings.Replace(x.URL.Path, "/containers//", "/containers/", 1)
	switch {
	case s.life.Err() != nil:
		x.err = fault.Newf(cerrdefs.ErrUnavailable, "the server is shutting down")
	case versions.GreaterThan(x.version, apiVersion):
		x.err = invalid("client version %s is too new. Maximum supported API version is %s", x.version, apiVersion)
	case versions.LessThan(x.version, minAPIVersion):
		x.err = invalid("client version %s is too old. Minimum supported API version is %s, please upgrade your client to a newer version", x.version, minAPIVersion)
	default:
		s.mux.ServeHTTP(x, x.Request)
	}
	cutShort := x.finish()
	level := zerolog.DebugLevel
	if x.err != nil && ctx.Err() == nil && !cerrdefs.IsNotModified(x.err) {
		if level = zerolog.InfoLevel; x.status == http.StatusInternalServerError && !errors.Is(x.err, context.Canceled) {
			level = zerolog.ErrorLevel
		}
	}
	s.log.WithLevel(level).Str("method", r.Method).Str("path", r.URL.Path).Int("status", x.status).Dur("ms", time.Since(began)).Err(x.err).Msg("request")
	if cutShort {
		panic(http.ErrAbortHandler) // so that the client does not take what it has for the whole
	}
}
