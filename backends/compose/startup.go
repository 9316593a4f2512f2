package compose

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	dockercontainer "github.com/docker/docker/api/types/container"
	v1 "github.com/google/go-containerregistry/pkg/v1"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/fault"
)

const (
	// settleTime is how long a service must stay up to count as ready. One that the daemon
	// would restart needs restartSettleTime, since nothing later would show that it crashes.
	settleTime        = 300 * time.Millisecond
	restartSettleTime = 2 * time.Second

	// A service is in a crash loop at maxRestarts. One that depends on others may
	// be crashing only until they answer, and gets dependentPatience as well.
	maxRestarts       = 5
	dependentPatience = 30 * time.Second
)

// startup follows the command of one container, from its gate until the lab is ready.
type startup struct {
	*member
	restarts int
	// restartable is set if the container has a restart policy.
	restartable bool
	// upSince is when the current run of the command was first seen. It is zero between runs.
	upSince time.Time
	// status is that of the last exit that was seen. The daemon forgets it at a restart.
	status      int
	exited      bool
	outOfMemory bool
	// reported is set once an error has the container's name and logs.
	reported bool
}

func (s *startup) begin(ctx context.Context) error {
	if err := s.setGate(ctx, true); err != nil {
		return err
	}
	s.upSince = time.Now()
	return nil
}

// observe inspects the container. Between restarts, its state is both Running and Restarting.
func (s *startup) observe(ctx context.Context) (*dockercontainer.State, error) {
	found, err := s.inspect(ctx)
	if err != nil {
		return nil, err
	}
	state := found.State
	switch {
	case state.Restarting || !state.Running:
		s.upSince = time.Time{}
		s.exited = true
		s.status = state.ExitCode
		s.outOfMemory = state.OOMKilled
	case s.upSince.IsZero() || found.RestartCount != s.restarts:
		s.upSince = time.Now()
	}
	s.restarts = found.RestartCount
	s.restartable = !found.HostConfig.RestartPolicy.IsNone()
	return state, nil
}

// poll observes the container until done says so, or until its command has
// exited for good. That is a failure unless the status is 0.
func (s *startup) poll(ctx context.Context, done func(*dockercontainer.State) (bool, error)) error {
	for pause := 20 * time.Millisecond; ; pause = min(pause+pause/4, 250*time.Millisecond) {
		state, err := s.observe(ctx)
		if err != nil {
			return err
		}
		if !state.Running && !state.Restarting {
			if s.status == 0 {
				return nil
			}
			return fault.Newf(container.ErrNotReady, "it exited %s", s.lastExit())
		}
		if stop, err := done(state); stop || err != nil {
			return err
		}
		if err := ctxio.Sleep(ctx, pause); err != nil {
			return err
		}
	}
}

func (s *startup) lastExit() string {
	if s.outOfMemory {
		return fmt.Sprintf("with status %d, out of memory", s.status)
	}
	return fmt.Sprintf("with status %d", s.status)
}

func (s *startup) crashLoop() error {
	return fault.Newf(container.ErrNotReady, "it keeps exiting, last %s, and has been restarted %d times",
		s.lastExit(), s.restarts)
}

// checkCrashes fails if a container that is about to restart has had its chances since a given time.
func (s *startup) checkCrashes(since time.Time) error {
	dependent := len(s.lab.project.Services[s.service].DependsOn) > 0
	if s.restarts < maxRestarts || dependent && time.Since(since) < dependentPatience {
		return nil
	}
	return s.crashLoop()
}

// awaitFinish waits until the command has exited with 0.
func (s *startup) awaitFinish(ctx context.Context) error {
	since := time.Now()
	return s.poll(ctx, func(state *dockercontainer.State) (bool, error) {
		switch {
		case !state.Restarting:
			return false, nil
		case s.status == 0:
			return true, nil
		}
		return false, s.checkCrashes(since)
	})
}

// awaitSteady waits until all services are ready, and this one has then been up for long enough.
func (s *startup) awaitSteady(ctx context.Context, allReady <-chan struct{}) error {
	var since time.Time
	var restartsBefore, doubts int
	return s.poll(ctx, func(state *dockercontainer.State) (bool, error) {
		if state.Restarting && s.status == 0 {
			s.lab.notice("service %s has exited with status 0, and its restart policy starts it again each time", s.name)
			return true, nil
		}
		if since.IsZero() {
			select {
			case <-allReady:
				since = time.Now()
				restartsBefore = s.restarts
			default:
				return false, nil
			}
		}
		switch {
		case state.Restarting && s.restarts > restartsBefore:
			return false, s.checkCrashes(since)
		case state.Restarting, time.Since(s.upSince) < s.settleTime():
			return false, nil
		}
		// Inspecting lags behind an exit. Some daemons cannot list processes, so being unsure of them does not last.
		doubts++
		return s.lab.daemon.Alive(ctx, s.id) || doubts > 30, nil
	})
}

func (s *startup) settleTime() time.Duration {
	// A lab that is being restored has passed the longer test before.
	if s.restarts > 0 || s.restartable && s.lab.ref == "" {
		return restartSettleTime
	}
	return settleTime
}

// awaitHealthy waits until the healthcheck passes. The command may be restarted meanwhile.
func (s *startup) awaitHealthy(ctx context.Context, health *v1.HealthConfig) error {
	for {
		restartsBefore := s.restarts
		err := s.probeWhileUp(ctx, health)
		if err == nil {
			return nil
		}
		// A probe can fail in many ways when its container dies under it.
		gaveUp := errors.Is(err, container.ErrNotReady) || errors.Is(err, container.ErrUnavailable)
		err = s.blameExit(ctx, err)
		if gaveUp || s.restarts == restartsBefore || s.restarts >= maxRestarts {
			return err
		}
	}
}

func (s *startup) probeWhileUp(ctx context.Context, health *v1.HealthConfig) error {
	var watcher sync.WaitGroup
	defer watcher.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	exited := make(chan error, 1)
	watcher.Go(func() {
		exited <- s.poll(ctx, func(*dockercontainer.State) (bool, error) { return false, nil })
	})
	return s.box.AwaitHealthy(ctx, health, exited)
}

// blameExit explains the failure of a probe or a hook by the exit of the service's own command, if it has exited.
func (s *startup) blameExit(ctx context.Context, cause error) error {
	for range 40 {
		alive := s.lab.daemon.Alive(ctx, s.id)
		state, err := s.observe(ctx)
		switch {
		case err != nil:
			return cause
		case !state.Running && !state.Restarting && s.status != 0:
			return fault.Newf(container.ErrNotReady, "it exited %s", s.lastExit())
		case state.Restarting:
			return s.crashLoop()
		case alive && s.exited:
			return fmt.Errorf("%w\nIt has been restarted %d times, and last exited %s", cause, s.restarts, s.lastExit())
		case !state.Running, alive && s.restarts == 0:
			return cause
		}
		// The daemon has yet to notice an exit, or the status of one has been missed and another may follow.
		if ctxio.Sleep(ctx, 50*time.Millisecond) != nil {
			break
		}
	}
	return cause
}
