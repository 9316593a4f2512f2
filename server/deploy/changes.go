package deploy

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/deployapi"
	"github.com/belay-run/belay/server/deploy/internal/proxy"
)

func now() time.Time { return time.Now().UTC().Truncate(time.Second) }

// deploy answers POST and PUT. They differ in that PUT needs the deployment to exist, and always looks for a newer image.
func (s *Server) deploy(c *call) error {
	req, err := decodeRequest(c)
	if err != nil {
		return err
	}
	key, put := c.Request.Header.Get(deployapi.KeyHeader), c.Method == http.MethodPut
	if len(key) > 128 {
		return invalidField(deployapi.KeyHeader, "can have 128 bytes")
	}
	if put {
		if r, err := s.find(c); err != nil {
			return err
		} else if r.Name != req.Name {
			return invalidField("name", "must stay %s; to rename a container, deploy a new one", r.Name)
		}
	}
	if err := c.environment.permits(req); err != nil {
		return err
	}
	d, err := s.claim(c, req.Name, change{Phase: pulling, Key: key, Next: s.newRelease(req)})
	if err != nil {
		return err
	}
	status := http.StatusOK
	var result record
	err = s.perform(c, d, func(r *rollout) error {
		if r.Current == nil {
			status = http.StatusCreated
		}
		changed, err := r.deploy(req, put)
		if result = r.record; !changed {
			result.Outcome.UpdateType, result.Outcome.OldContainerRemoved, result.Outcome.RollbackTriggered = "none", false, false
		}
		return err
	})
	if err != nil {
		return err
	}
	view := s.view(c.Context(), c.environment, &result)
	if status == http.StatusCreated {
		c.ResponseWriter.Header().Set("Location", view.Links.Self)
	}
	return reply(c, status, view)
}

func (s *Server) delete(c *call) error {
	r, err := s.find(c)
	if err != nil {
		return err
	}
	d, err := s.claim(c, r.Name, change{Phase: deleting})
	if err == nil {
		err = s.perform(c, d, (*rollout).delete)
	}
	if err == nil {
		c.WriteHeader(http.StatusNoContent)
	}
	return err
}

// abort has an update rolled back, unless it has been committed, and waits for its end either way.
func (s *Server) abort(c *call) error {
	s.mu.Lock()
	d := s.lookup(c.environment, c.PathValue("id"))
	var done chan struct{}
	if d != nil && d.done != nil && d.Change.Next != nil && d.abort != nil {
		done = d.done
		d.abort(fmt.Errorf("%s aborted it", c.user))
	}
	s.mu.Unlock()
	if done == nil {
		_, err := s.find(c)
		if err != nil {
			return err
		}
		return conflict("There is nothing to abort",
			"No update of '%s' is under way, or it has taken the traffic already.", c.PathValue("id"))
	}
	select {
	case <-done:
		c.WriteHeader(http.StatusNoContent)
		return nil
	case <-c.Context().Done():
		return c.Context().Err()
	}
}

// claim gives a deployment, which it makes if need be, to one change. It waits for an earlier one with the same key.
func (s *Server) claim(c *call, name string, intent change) (*deployment, error) {
	intent.ID, intent.User, intent.Began = uuid.NewString(), c.user, time.Now().UTC()
	s.mu.Lock()
	defer s.mu.Unlock()
	d := s.named(c.environment, name)
	for ; d != nil && d.done != nil; d = s.named(c.environment, name) {
		if intent.Key == "" || intent.Key != d.Change.Key && !slices.Contains(d.Keys, intent.Key) {
			return nil, conflict("A deployment of this container is in progress", "Container '%s', with ID %s, is being changed. Try again when that has ended, or abort it.", name, d.ID)
		}
		done := d.done
		s.mu.Unlock()
		select {
		case <-done:
		case <-c.Context().Done():
		}
		if s.mu.Lock(); c.Context().Err() != nil {
			return nil, c.Context().Err()
		}
	}
	if d == nil {
		d = &deployment{environment: c.environment, record: record{
			Format: recordVersion, ID: uuid.NewString(), Environment: c.environment.ID, Name: name, Created: now(), Updated: now(), Outcome: deployapi.Outcome{Strategy: "rolling"},
		}}
	}
	if err := s.checkRoute(d, intent.Next); err != nil {
		return nil, err
	}
	d.Change, d.done, s.deployments[d.ID] = intent, make(chan struct{}), d
	d.attempt, d.abort = context.WithCancelCause(s.life)
	return d, nil
}

// checkRoute keeps a hostname to one environment, and each of its prefixes to one deployment. The caller holds mu.
func (s *Server) checkRoute(d *deployment, next *release) error {
	if next == nil || next.Request.Routing == nil {
		return nil
	}
	wanted := next.Request.Routing
	for _, other := range s.deployments {
		for _, r := range []*release{other.Current, other.Change.Next} {
			switch {
			case other == d || r == nil || r.Request.Routing == nil || r.Request.Routing.Hostname != wanted.Hostname:
			case other.environment != d.environment:
				return conflict("The hostname is in use", "Another environment routes %s.", wanted.Hostname)
			case r.Request.Routing.PathPrefix == wanted.PathPrefix:
				return conflict("The hostname is in use", "Container '%s' has the route %s%s. Choose another hostname or path prefix.", other.Name, wanted.Hostname, wanted.PathPrefix)
			}
		}
	}
	return nil
}

// perform carries a change out in the background, and tells the caller of its phases for as long as that listens.
func (s *Server) perform(c *call, d *deployment, do func(*rollout) error) error {
	phases, result := make(chan phase, 16), make(chan error, 1)
	s.begin(d, phases, do, result)
	for wanted := strings.Contains(c.Request.Header.Get("Prefer"), "progress"); ; {
		select {
		case p, open := <-phases:
			if !open {
				return <-result
			} else if wanted {
				c.ResponseWriter.Header().Set(deployapi.PhaseHeader, string(p))
				c.WriteHeader(http.StatusProcessing)
				c.ResponseWriter.Header().Del(deployapi.PhaseHeader)
			}
		case <-c.Context().Done():
			return c.Context().Err()
		}
	}
}

// begin runs do for a claimed deployment, and then settles whatever that has left, however many tries it takes.
func (s *Server) begin(d *deployment, phases chan<- phase, do func(*rollout) error, result chan<- error) {
	s.changes.Go(func() {
		r := &rollout{Server: s, d: d, e: d.environment, record: s.read(d), phases: phases}
		err := do(r)
		if r.phases = nil; r.Change.Phase == "" {
			s.release(r) // first, so that the caller's next request finds it free
		}
		result <- err
		close(phases)
		for pause := 200 * time.Millisecond; r.Change.Phase != "" && ctxio.Sleep(s.life, pause) == nil; pause = min(2*pause, 30*time.Second) {
			if err := r.settle(); err == nil {
				s.release(r)
			} else if s.life.Err() == nil {
				s.log.Warn().Err(err).Str("container", r.Name).Msgf("cannot get past the phase %s; trying again", r.Change.Phase)
			}
		}
	})
}

func (s *Server) release(r *rollout) {
	s.proxy.Release(r.ID)
	s.mu.Lock()
	defer s.mu.Unlock()
	if close(r.d.done); r.d.abort != nil {
		r.d.abort(nil)
	}
	if r.d.record, r.d.done = r.record, nil; r.Current == nil {
		delete(s.deployments, r.ID)
	}
}

// recover serves what the records have as current, and settles their changes.
func (s *Server) recover() error {
	if err := s.loadRecords(); err != nil {
		return err
	}
	services := map[string]proxy.Service{}
	var unsettled []*deployment
	for id, d := range s.deployments {
		if d.Current != nil && d.Change.Phase != deleting {
			services[id] = *d.environment.service(d.Current)
		}
		if d.Change.Phase != "" {
			d.done, unsettled = make(chan struct{}), append(unsettled, d)
		}
	}
	for id, err := range s.proxy.Restore(services) {
		s.log.Error().Err(err).Str("deployment", id).Msg("some traffic is not served; remove the cause, and deploy the same again")
	}
	for _, d := range unsettled {
		s.begin(d, make(chan phase), (*rollout).resume, make(chan error, 1))
	}
	return nil
}
