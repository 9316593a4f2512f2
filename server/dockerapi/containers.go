package dockerapi

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"io"
	"net/http"

	cerrdefs "github.com/containerd/errdefs"
	"github.com/docker/docker/api/types/container"

	"github.com/belay-run/belay/internal/fault"
)

func (s *Server) listContainers(x *exchange) error {
	args, err := x.filters()
	if err != nil {
		return err
	}
	limit, err := x.number("limit")
	if err != nil {
		return err
	}
	for _, key := range []string{"since", "before"} {
		if x.param(key) != "" {
			args.Add(key, x.param(key))
		}
	}
	list, err := s.daemon.List(container.ListOptions{All: x.is("all"), Limit: *cmp.Or(limit, new(0)), Filters: args})
	return reply(x, http.StatusOK, list, err)
}

func (s *Server) createContainer(x *exchange) error {
	body, err := decode[json.RawMessage](x)
	if err != nil {
		return err
	}
	created, err := s.daemon.Create(x.Context(), x.param("name"), body)
	return reply(x, http.StatusCreated, created, err)
}

func (s *Server) inspectContainer(x *exchange) error {
	found, err := s.daemon.Inspect(x.id)
	return reply(x, http.StatusOK, found, err)
}

func (s *Server) removeContainer(x *exchange) error {
	if x.is("link") {
		return invalid("a link goes with its container in belay, and cannot be removed alone")
	}
	return x.done(http.StatusNoContent, s.daemon.Remove(x.Context(), x.id, container.RemoveOptions{Force: x.is("force"), RemoveVolumes: x.is("v")}))
}

func (s *Server) start(x *exchange) error {
	if settings, err := decode[map[string]json.RawMessage](x); err != nil || len(settings) > 0 {
		return invalid("a start takes no body; give the settings when the container is created")
	}
	return x.done(http.StatusNoContent, s.daemon.Start(x.id))
}

func stopping(do func(context.Context, string, container.StopOptions) error) func(*exchange) error {
	return func(x *exchange) error {
		timeout, err := x.number("t")
		if err != nil {
			return err
		}
		return x.done(http.StatusNoContent, do(x.Context(), x.id, container.StopOptions{Signal: x.param("signal"), Timeout: timeout}))
	}
}

func (s *Server) kill(x *exchange) error {
	return x.done(http.StatusNoContent, s.daemon.Kill(x.Context(), x.id, x.param("signal")))
}

func (s *Server) pause(paused bool) func(*exchange) error {
	return func(x *exchange) error { return x.done(http.StatusNoContent, s.daemon.Pause(x.id, paused)) }
}

func (s *Server) rename(x *exchange) error {
	return x.done(http.StatusNoContent, s.daemon.Rename(x.id, x.param("name")))
}

func (s *Server) wait(x *exchange) error {
	finish, err := s.daemon.Wait(x.id, container.WaitCondition(x.param("condition")))
	if err != nil {
		return err
	}
	x.begin("application/json") // clients start the container only once they have the headers
	result, err := finish(x.Context())
	if err != nil {
		return err
	}
	return send(x, result)
}

func (s *Server) top(x *exchange) error {
	if args := x.param("ps_args"); args != "" && args != "-ef" {
		return fault.Newf(cerrdefs.ErrNotImplemented, "belay lists processes only as ps -ef does; leave out %q", args)
	}
	top, err := s.daemon.Top(x.Context(), x.id)
	return reply(x, http.StatusOK, top, err)
}

func (s *Server) stats(x *exchange) error {
	return s.daemon.Stats(x.Context(), x.id, x.isUnless("stream"), x.is("one-shot"), func(stats *container.StatsResponse) error { return send(x, stats) })
}

func (s *Server) changes(x *exchange) error {
	changes, err := s.daemon.Changes(x.Context(), x.id)
	return reply(x, http.StatusOK, changes, err)
}

func (s *Server) copyOut(x *exchange) error {
	return s.daemon.CopyOut(x.Context(), x.id, x.param("path"), func(stat container.PathStat) io.Writer {
		text, _ := json.Marshal(stat) // a time beyond the year 9999 leaves the header empty
		x.Header().Set("X-Docker-Container-Path-Stat", base64.StdEncoding.EncodeToString(text))
		if x.Header().Set("Content-Type", "application/x-tar"); x.Method == http.MethodHead {
			x.WriteHeader(http.StatusOK)
			return nil
		}
		return x
	})
}

func (s *Server) copyIn(x *exchange) error {
	opts := container.CopyToContainerOptions{AllowOverwriteDirWithFile: !x.is("noOverwriteDirNonDir"), CopyUIDGID: x.is("copyUIDGID")}
	return x.done(http.StatusOK, s.daemon.CopyIn(x.Context(), x.id, x.param("path"), opts, x.Body))
}
