package dockerapi

import (
	"net/http"

	"github.com/docker/docker/api/types/network"
)

func (s *Server) listNetworks(x *exchange) error {
	args, err := x.filters()
	if err != nil {
		return err
	}
	list, err := s.daemon.Networks(args)
	return reply(x, http.StatusOK, list, err)
}

func (s *Server) createNetwork(x *exchange) error {
	req, err := decode[network.CreateRequest](x)
	if err != nil {
		return err
	}
	created, err := s.daemon.CreateNetwork(req)
	return reply(x, http.StatusCreated, created, err)
}

func (s *Server) inspectNetwork(x *exchange) error {
	found, err := s.daemon.InspectNetwork(x.id)
	return reply(x, http.StatusOK, found, err)
}

func (s *Server) removeNetwork(x *exchange) error {
	return x.done(http.StatusNoContent, s.daemon.RemoveNetwork(x.Context(), x.id))
}

func (s *Server) connect(x *exchange) error {
	opts, err := decode[network.ConnectOptions](x)
	if err != nil {
		return err
	}
	return x.done(http.StatusOK, s.daemon.Connect(x.id, opts))
}

func (s *Server) disconnect(x *exchange) error {
	opts, err := decode[network.DisconnectOptions](x)
	if err != nil {
		return err
	}
	return x.done(http.StatusOK, s.daemon.Disconnect(x.id, opts))
}
