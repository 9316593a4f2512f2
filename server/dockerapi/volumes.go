package dockerapi

import (
	"net/http"

	"github.com/docker/docker/api/types/volume"
)

func (s *Server) listVolumes(x *exchange) error {
	args, err := x.filters()
	if err != nil {
		return err
	}
	list, err := s.daemon.Volumes(args)
	return reply(x, http.StatusOK, list, err)
}

func (s *Server) createVolume(x *exchange) error {
	opts, err := decode[volume.CreateOptions](x)
	if err != nil {
		return err
	}
	created, err := s.daemon.CreateVolume(opts)
	return reply(x, http.StatusCreated, created, err)
}

func (s *Server) inspectVolume(x *exchange) error {
	found, err := s.daemon.InspectVolume(x.id)
	return reply(x, http.StatusOK, found, err)
}

func (s *Server) removeVolume(x *exchange) error {
	return x.done(http.StatusNoContent, s.daemon.RemoveVolume(x.id, x.is("force")))
}
