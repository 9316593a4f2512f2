package compose

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/compose-spec/compose-go/v2/types"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"golang.org/x/sync/errgroup"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/tail"
)

// settleTime is how long a service with no healthcheck must stay up to count as ready.
const settleTime = 300 * time.Millisecond

// milestones are closed as all of a service's containers reach them.
type milestones struct {
	started, ready chan struct{}
	// err is set before ready is closed.
	err error
}

// launch opens the gates, each when its service's dependencies allow, and waits until all are ready.
func (l *lab) launch(ctx context.Context) error {
	reached := map[string]*milestones{}
	for name := range l.project.Services {
		reached[name] = &milestones{started: make(chan struct{}), ready: make(chan struct{})}
	}
	group, ctx := errgroup.WithContext(ctx)
	for name, service := range l.project.Services {
		group.Go(func() error {
			own := reached[name]
			own.err = l.launchService(ctx, &service, reached)
			close(own.ready)
			if own.err != nil && ctx.Err() == nil && l.optional(name) {
				l.daemon.Warn(fmt.Sprintf("going on without the optional service %s, which is not ready", name))
				return nil
			}
			return own.err
		})
	}
	return group.Wait()
}

// awaited reports whether any service depends on name in a way that matches.
func (l *lab) awaited(name string, matches func(types.ServiceDependency) bool) bool {
	for _, service := range l.project.Services {
		if dependency, ok := service.DependsOn[name]; ok && matches(dependency) {
			return true
		}
	}
	return false
}

func (l *lab) optional(name string) bool {
	return name != l.service &&
		l.awaited(name, func(d types.ServiceDependency) bool { return !d.Required }) &&
		!l.awaited(name, func(d types.ServiceDependency) bool { return d.Required })
}

func (l *lab) launchService(ctx context.Context, service *types.ServiceConfig, reached map[string]*milestones) error {
	for name, dependency := range service.DependsOn {
		other := reached[name]
		enough := other.ready
		if dependency.Condition == types.ServiceConditionStarted {
			enough = other.started
		} else if dependency.Condition == types.ServiceConditionHealthy && l.health[name] == nil {
			return invalid("service %s waits for %s to be healthy, which has no healthcheck; add one, or use the condition service_started", service.Name, name)
		}
		select {
		case <-enough:
		case <-other.ready:
		case <-ctx.Done():
			return ctx.Err()
		}
		if enough == other.ready && other.err != nil && dependency.Required {
			return other.err
		}
	}
	replicas := slices.DeleteFunc(l.replicas(service.Name), func(m *member) bool { return m.finished })
	if err := each(replicas, func(m *member) error { return m.setGate(ctx, true) }); err != nil {
		return err
	}
	close(reached[service.Name].started)
	mustFinish := l.awaited(service.Name, func(d types.ServiceDependency) bool {
		return d.Condition == types.ServiceConditionCompletedSuccessfully
	})
	return each(replicas, func(m *member) error {
		err := m.runHooks(ctx, service.PostStart)
		if err == nil {
			err = m.awaitReady(ctx, mustFinish)
		}
		if err != nil && ctx.Err() == nil {
			err = fmt.Errorf("service %s: %w%s", m.name, err, m.logs(ctx))
		}
		return err
	})
}

func (m *member) runHooks(ctx context.Context, hooks []types.ServiceHook) error {
	for _, hook := range hooks {
		chunks, results, err := m.box.Exec(ctx, container.Cmd{Argv: hook.Command, User: hook.User, Workdir: hook.WorkingDir, Env: hook.Environment.ToMapping()})
		if err != nil {
			return err
		}
		output := tail.New(1 << 10)
		for chunk := range chunks {
			_, _ = output.Write(chunk.Data)
		}
		if result := <-results; result.ExitCode != 0 {
			return cmp.Or(result.Err, fault.Newf(container.ErrNotReady, "its post_start hook exited with status %d%s", result.ExitCode, output.Quote("The hook's last output")))
		}
	}
	return nil
}

func (m *member) awaitReady(ctx context.Context, mustFinish bool) error {
	var watcher sync.WaitGroup
	defer watcher.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	exited := make(chan error, 1)
	watcher.Go(func() { exited <- m.awaitExit(ctx) })

	switch health := m.lab.health[m.service]; {
	case mustFinish:
		return <-exited
	case health != nil:
		return m.blameRestarts(ctx, m.box.AwaitHealthy(ctx, health, exited))
	}
	// Some daemons cannot list processes, so being unsure of them does not last.
	for range 20 {
		select {
		case err := <-exited:
			return err
		case <-time.After(settleTime):
		}
		if m.lab.daemon.Alive(ctx, m.id) {
			break
		}
	}
	return nil
}

// blameRestarts tells a service that is out of reach because it keeps crashing from a daemon that is.
func (m *member) blameRestarts(ctx context.Context, cause error) error {
	if errors.Is(cause, container.ErrUnavailable) {
		if found, err := m.inspect(ctx); err == nil && found.RestartCount > 0 {
			return fault.Newf(container.ErrNotReady, "it keeps exiting, and has been restarted %d times", found.RestartCount)
		}
	}
	return cause
}

// awaitExit waits until the command has exited for good, and fails unless that was with 0.
func (m *member) awaitExit(ctx context.Context) error {
	for pause := 20 * time.Millisecond; ; pause = min(pause+pause/4, 250*time.Millisecond) {
		found, err := m.inspect(ctx)
		switch {
		case err != nil:
			return err
		case found.State.Running: // which it also is between restarts
			time.Sleep(pause)
		case found.State.ExitCode != 0:
			return fault.Newf(container.ErrNotReady, "it exited with status %d", found.State.ExitCode)
		default:
			return nil
		}
	}
}

// healthcheck lays a service's healthcheck over its image's. It returns nil if there is none.
func healthcheck(own *types.HealthCheckConfig, image *v1.HealthConfig) *v1.HealthConfig {
	h := *cmp.Or(image, new(v1.HealthConfig))
	if own != nil {
		if own.Disable {
			return nil
		}
		if len(own.Test) > 0 {
			h.Test = own.Test
		}
		for to, from := range map[*time.Duration]*types.Duration{&h.Interval: own.Interval, &h.Timeout: own.Timeout, &h.StartPeriod: own.StartPeriod} {
			if from != nil {
				*to = time.Duration(*from)
			}
		}
		if own.Retries != nil {
			h.Retries = int(*own.Retries)
		}
	}
	if len(h.Test) < 2 {
		return nil
	}
	return &h
}
