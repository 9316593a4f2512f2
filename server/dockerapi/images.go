package dockerapi

import (
	"cmp"
	"net/http"

	cerrdefs "github.com/containerd/errdefs"
	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/registry"
	"github.com/docker/docker/pkg/jsonmessage"

	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/server/dockerapi/internal/daemon"
)

// reporting lets do stream its progress. An error that comes after any of that is its last message.
func (x *exchange) reporting(do func(daemon.Report) error) error {
	err := do(func(m jsonmessage.JSONMessage) { _ = send(x, m) }) // a client that has gone ends the context
	if err == nil || x.status == 0 {
		return err
	}
	return send(x, jsonmessage.JSONMessage{Error: &jsonmessage.JSONError{Message: err.Error()}, ErrorMessage: err.Error()}) //nolint:staticcheck // API 1.44 has both
}

// credentials are none if the header cannot be read, as in Docker.
func (x *exchange) credentials() *registry.AuthConfig {
	auth, _ := registry.DecodeAuthConfig(x.Request.Header.Get(registry.AuthHeader))
	return auth
}

func (s *Server) listImages(x *exchange) error {
	args, err := x.filters()
	if err != nil {
		return err
	}
	if x.param("filter") != "" {
		args.Add("reference", x.param("filter"))
	}
	list, err := s.daemon.Images(args)
	return reply(x, http.StatusOK, list, err)
}

func (s *Server) createImage(x *exchange) error {
	return x.reporting(func(report daemon.Report) error {
		switch source := x.param("fromSrc"); {
		case x.param("fromImage") != "":
			return s.daemon.Pull(x.Context(), x.param("fromImage"), x.param("tag"), x.param("platform"), x.credentials(), report)
		case source == "":
			return invalid("give fromImage to pull an image, or fromSrc=- to import one")
		case source != "-":
			return fault.Newf(cerrdefs.ErrNotImplemented, "belay imports from no URL; download the archive, and import the file")
		}
		id, err := s.daemon.Import(x.Context(), x.Body, x.param("platform"), x.newImage(cmp.Or(x.param("message"), "Imported from -")))
		if err == nil {
			report(jsonmessage.JSONMessage{Status: id})
		}
		return err
	})
}

func (x *exchange) newImage(comment string) daemon.NewImage {
	return daemon.NewImage{Repo: x.param("repo"), Tag: x.param("tag"), Author: x.param("author"), Comment: comment, Changes: x.URL.Query()["changes"]}
}

func (s *Server) commit(x *exchange) error {
	config, err := decode[container.Config](x)
	if err != nil {
		return err
	}
	id, err := s.daemon.Commit(x.Context(), x.param("container"), x.isUnless("pause"), &config, x.newImage(x.param("comment")))
	return reply(x, http.StatusCreated, container.CommitResponse{ID: id}, err)
}

func (s *Server) loadImages(x *exchange) error {
	return x.reporting(func(report daemon.Report) error { return s.daemon.Load(x.Context(), x.Body, report) })
}

func (s *Server) saveImages(x *exchange) error {
	refs := x.URL.Query()["names"]
	if x.id != "" {
		refs = []string{x.id}
	}
	x.Header().Set("Content-Type", "application/x-tar")
	return s.daemon.Save(x.Context(), refs, x)
}

func (s *Server) inspectImage(x *exchange) error {
	found, err := s.daemon.InspectImage(x.Context(), x.id)
	return reply(x, http.StatusOK, found, err)
}

func (s *Server) tagImage(x *exchange) error {
	return x.done(http.StatusCreated, s.daemon.Tag(x.Context(), x.id, x.param("repo"), x.param("tag")))
}

func (s *Server) pushImage(x *exchange) error {
	return x.reporting(func(report daemon.Report) error {
		return s.daemon.Push(x.Context(), x.id, x.param("tag"), x.credentials(), report)
	})
}

func (s *Server) removeImage(x *exchange) error {
	report, err := s.daemon.RemoveImage(x.id, x.is("force"))
	return reply(x, http.StatusOK, report, err)
}

func (s *Server) login(x *exchange) error {
	auth, err := decode[registry.AuthConfig](x)
	if err != nil {
		return err
	}
	return reply(x, http.StatusOK, registry.AuthenticateOKBody{Status: "Login Succeeded"}, daemon.Login(x.Context(), &auth))
}
