package compose

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/compose-spec/compose-go/v2/types"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"golang.org/x/sync/errgroup"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/tail"
)

// launching is how far the start of a service's containers has come.
type launching struct {
	// containers leaves out those that had finished before a restore.
	containers []*startup
	// These are closed as all the containers reach them. A service is ready when others may rely on it.
	started, ready chan struct{}
	// err is set before ready is closed.
	err error
}

// launch opens the gates, each when its service's dependencies allow. It returns when
// all services are ready, and each is then found to stay up or to have finished.
func (l *lab) launch(ctx context.Context) error {
	services := map[string]*launching{}
	for name := range l.project.Services {
		own := &launching{started: make(chan struct{}), ready: make(chan struct{})}
		for _, m := range l.replicas(name) {
			if !m.finished {
				own.containers = append(own.containers, &startup{member: m})
			}
		}
		services[name] = own
	}
	allReady := make(chan struct{})
	group, groupCtx := errgroup.WithContext(ctx)
	group.Go(func() error {
		for _, service := range services {
			<-service.ready
		}
		close(allReady)
		return nil
	})
	for name := range services {
		group.Go(func() error {
			err := l.launchService(groupCtx, name, services, allReady)
			if err != nil && groupCtx.Err() == nil && l.optional(name) {
				l.daemon.Warn(fmt.Sprintf("going on without the optional service %s, which is not ready", name))
				return nil
			}
			return err
		})
	}
	err := group.Wait()
	if err == nil || ctx.Err() != nil {
		return err
	}
	return fmt.Errorf("%w%s", err, otherCrashes(ctx, services))
}

// otherCrashes describes the crashes that have not been reported. One of them may be why another service failed.
func otherCrashes(ctx context.Context, services map[string]*launching) string {
	var text strings.Builder
	for _, name := range slices.Sorted(maps.Keys(services)) {
		for _, s := range services[name].containers {
			if s.status != 0 && !s.reported {
				fmt.Fprintf(&text, "\nservice %s has also exited, %s%s", s.name, s.lastExit(), s.logs(ctx))
			}
		}
	}
	return text.String()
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

func (l *lab) launchService(
	ctx context.Context, name string, services map[string]*launching, allReady <-chan struct{},
) error {
	own := services[name]
	own.err = l.makeReady(ctx, name, services)
	close(own.ready)
	if own.err != nil {
		return own.err
	}
	return own.each(ctx, func(ctx context.Context, s *startup) error { return s.awaitSteady(ctx, allReady) })
}

// each calls fn for all the containers at once, until one fails. The error has that one's name and logs.
func (own *launching) each(ctx context.Context, fn func(context.Context, *startup) error) error {
	group, ctx := errgroup.WithContext(ctx)
	for _, s := range own.containers {
		group.Go(func() error {
			err := fn(ctx, s)
			if err == nil || ctx.Err() != nil {
				return err
			}
			s.reported = true
			return fmt.Errorf("service %s: %w%s", s.name, err, s.logs(ctx))
		})
	}
	return group.Wait()
}

func (l *lab) makeReady(ctx context.Context, name string, services map[string]*launching) error {
	service := l.project.Services[name]
	if err := l.awaitDependencies(ctx, &service, services); err != nil {
		return err
	}
	own := services[name]
	if err := own.each(ctx, func(ctx context.Context, s *startup) error { return s.begin(ctx) }); err != nil {
		return err
	}
	close(own.started)
	mustFinish := l.awaited(name, func(d types.ServiceDependency) bool {
		return d.Condition == types.ServiceConditionCompletedSuccessfully
	})
	return own.each(ctx, func(ctx context.Context, s *startup) error {
		if err := s.runHooks(ctx, service.PostStart); err != nil {
			return s.blameExit(ctx, err)
		}
		switch {
		case mustFinish:
			return s.awaitFinish(ctx)
		case l.health[name] != nil:
			return s.awaitHealthy(ctx, l.health[name])
		}
		return nil
	})
}

func (l *lab) awaitDependencies(ctx context.Context, service *types.ServiceConfig, services map[string]*launching) error {
	for name, dependency := range service.DependsOn {
		other := services[name]
		enough := other.ready
		if dependency.Condition == types.ServiceConditionStarted {
			enough = other.started
		} else if dependency.Condition == types.ServiceConditionHealthy && l.health[name] == nil {
			return invalid("service %s waits for %s to be healthy, which has no healthcheck; "+
				"add one, or use the condition service_started", service.Name, name)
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
	return nil
}

func (m *member) runHooks(ctx context.Context, hooks []types.ServiceHook) error {
	for _, hook := range hooks {
		cmd := container.Cmd{Argv: hook.Command, User: hook.User, Workdir: hook.WorkingDir, Env: hook.Environment.ToMapping()}
		chunks, results, err := m.box.Exec(ctx, cmd)
		if err != nil {
			return err
		}
		output := tail.New(1 << 10)
		for chunk := range chunks {
			_, _ = output.Write(chunk.Data)
		}
		result := <-results
		if result.Err != nil {
			return result.Err
		}
		if result.ExitCode != 0 {
			return fault.Newf(container.ErrNotReady, "its post_start hook exited with status %d%s",
				result.ExitCode, output.Quote("The hook's last output"))
		}
	}
	return nil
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
