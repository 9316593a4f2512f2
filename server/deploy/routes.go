package deploy

import (
	"cmp"
	"context"
	_ "embed"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"slices"

	"github.com/belay-run/belay/internal/deployapi"
)

const maxBodyBytes = 1 << 20

//go:embed openapi.yaml
var openAPI string

// call is a request whose caller is known, and may use the environment that it names.
type call struct {
	http.ResponseWriter
	*http.Request
	user string
	// owner is set for the store's, who needs no token and may use every environment.
	owner       bool
	environment *environment
}

type ownerKey struct{}

// ForOwner returns a handler that asks for no token. It is for a socket that only the store's owner can open.
func (s *Server) ForOwner() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), ownerKey{}, true)))
	})
}

// ServeHTTP implements http.Handler.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.requests.RLock()
	defer s.requests.RUnlock()
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	defer context.AfterFunc(s.life, cancel)()
	if s.life.Err() != nil {
		panic(http.ErrAbortHandler)
	}
	s.mux.ServeHTTP(w, r.WithContext(ctx))
}

func (s *Server) route() {
	const containers = "/api/environments/{environment}/containers"
	s.mux = http.NewServeMux()
	s.mux.HandleFunc("GET /api/openapi.yaml", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/yaml")
		_, _ = io.WriteString(w, openAPI)
	})
	for pattern, handle := range map[string]func(*call) error{
		"GET /api/environments":                       s.listEnvironments,
		"POST /api/environments/{environment}/images": s.upload,
		"GET " + containers:                           s.list,
		"POST " + containers:                          s.deploy,
		"GET " + containers + "/{id}":                 s.get,
		"PUT " + containers + "/{id}":                 s.deploy,
		"DELETE " + containers + "/{id}":              s.delete,
		"POST " + containers + "/{id}/abort":          s.abort,
		"GET " + containers + "/{id}/logs":            s.logs,
		"/": func(c *call) error {
			return notFound("Route", "The API has no %s %s; /api/openapi.yaml lists what it has", c.Method, c.URL.Path)
		},
	} {
		s.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			c := &call{ResponseWriter: w, Request: r}
			err := s.admit(c)
			if err == nil {
				err = handle(c)
			}
			if err != nil {
				s.refuse(c, err)
			}
		})
	}
}

func (s *Server) refuse(c *call, err error) {
	if c.Context().Err() != nil {
		panic(http.ErrAbortHandler) // no answer could be true: what was asked may yet be done
	}
	refused, known := errors.AsType[*deployapi.Error](err)
	event := s.log.Info()
	if !known {
		refused, event = refusal(http.StatusInternalServerError, deployapi.CodeInternal, "The server failed", err.Error()), s.log.Error()
	}
	if refused.Status == http.StatusUnauthorized {
		c.ResponseWriter.Header().Set("WWW-Authenticate", "Bearer")
	}
	event.Str("method", c.Method).Str("path", c.URL.Path).Str("user", c.user).Int("status", refused.Status).Msg(refused.Error())
	_ = reply(c, refused.Status, refused)
}

// reply returns nil: a client that has gone can be told nothing.
func reply[T any](c *call, status int, body *T) error {
	c.ResponseWriter.Header().Set("Content-Type", "application/json")
	c.WriteHeader(status)
	_ = json.NewEncoder(c.ResponseWriter).Encode(body)
	return nil
}

// lookup finds a deployment by its ID or its name. The caller holds mu.
func (s *Server) lookup(e *environment, ref string) *deployment {
	if d := s.deployments[ref]; d != nil && d.environment == e {
		return d
	}
	return s.named(e, ref)
}

func (s *Server) named(e *environment, name string) *deployment {
	for _, d := range s.deployments {
		if d.environment == e && d.Name == name {
			return d
		}
	}
	return nil
}

// find returns the record of the deployment that the path names.
func (s *Server) find(c *call) (record, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if d := s.lookup(c.environment, c.PathValue("id")); d != nil {
		return d.record, nil
	}
	return record{}, notFound("Container", "No container with the ID or name %s in environment '%s'", c.PathValue("id"), c.environment.Name)
}

func (s *Server) get(c *call) error {
	r, err := s.find(c)
	if err != nil {
		return err
	}
	return reply(c, http.StatusOK, s.view(c.Context(), c.environment, &r))
}

func (s *Server) list(c *call) error {
	var records []record
	s.mu.Lock()
	for _, d := range s.deployments {
		if d.environment == c.environment {
			records = append(records, d.record)
		}
	}
	s.mu.Unlock()
	slices.SortFunc(records, func(a, b record) int { return cmp.Compare(a.Name, b.Name) })
	list := deployapi.Deployments{Containers: []*deployapi.Deployment{}}
	for _, r := range records {
		list.Containers = append(list.Containers, s.view(c.Context(), c.environment, &r))
	}
	return reply(c, http.StatusOK, &list)
}

func decodeRequest(c *call) (*deployapi.Request, error) {
	req, err := deployapi.ParseRequest(http.MaxBytesReader(c.ResponseWriter, c.Body, maxBodyBytes))
	if problem, ok := errors.AsType[deployapi.Problem](err); ok {
		return nil, invalid(problem)
	}
	if problems := req.Normalize(); len(problems) > 0 {
		return nil, invalid(problems...)
	}
	return req, nil
}
