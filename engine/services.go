package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/mask"
	"github.com/belay-run/belay/internal/workflow"
)

// service is a committed service step, as the journal has it. From that step on, a
// branch runs nothing in the step's sandbox until the service is up.
type service struct {
	Step    string `json:"step"`
	Sandbox string `json:"sandbox"`
	// Env has the variables whose values came from the run so far. The others are
	// worked out afresh at each start, as they may hold secrets.
	Env map[string]string `json:"env,omitempty"`
}

// services lists a branch's services in the order that they first started. It is replaced, never changed.
type services []service

func (all services) has(id string) bool {
	return slices.ContainsFunc(all, func(s service) bool { return s.Step == id })
}

func (all services) in(sandbox string) services {
	return slices.DeleteFunc(slices.Clone(all), func(s service) bool { return s.Sandbox != sandbox })
}

// without leaves out what an earlier run of a step started, as a gate's earlier attempt does.
func (all services) without(wf *workflow.Workflow, step *workflow.Step) services {
	return slices.DeleteFunc(slices.Clone(all), func(s service) bool { return wf.StepAt(s.Step) == step })
}

// definition returns the service's step, and the variables of the workflow and the step. The scope needs only inputs and secrets.
func (s service) definition(wf *workflow.Workflow, scope *workflow.Scope) (*workflow.Step, map[string]string, error) {
	step := wf.StepAt(s.Step)
	if step == nil || step.Serves == nil || step.Sandbox != s.Sandbox {
		return nil, nil, invalid("the run keeps the service %s of sandbox %s, which its workflow no longer has; fork from that step", s.Step, s.Sandbox)
	}
	afresh := map[string]*workflow.Template{}
	recorded := map[string]string{}
	for name, template := range step.Env {
		if !template.UsesResults() {
			afresh[name] = template
			continue
		}
		value, found := s.Env[name]
		if !found {
			return nil, nil, invalid("service %s had no variable %s when it first started; fork from that step", s.Step, name)
		}
		recorded[name] = value
	}
	env, err := render(scope, wf.Env, afresh)
	if err != nil {
		return nil, nil, err
	}
	maps.Copy(env, recorded)
	return step, env, nil
}

// runService is the work of a service step: it starts the service, and waits until it is ready.
func (a *attempt) runService(ctx context.Context) error {
	before := a.processesNow(ctx, a.handle)
	process, err := startService(ctx, a.id, a.target(), a.mask, a.log)
	if err != nil {
		return err
	}
	if err := process.awaitReady(ctx); err != nil {
		process.stop()
		return err
	}
	log, err := a.openSideLog(ctx, a.id)
	if err != nil {
		process.stop()
		return err
	}
	process.logTo(log.logWriter)
	a.keep(ctx, process, log)
	a.declareSince(ctx, a.handle, before)

	started := service{Step: a.id, Sandbox: a.live.Name, Env: map[string]string{}}
	for name, template := range a.spec.Env {
		if template.UsesResults() {
			started.Env[name] = a.mask.String(a.env[name])
		}
	}
	a.ended.Services = append(slices.Clone(a.services), started)
	return a.log.failure()
}

// keep makes a service that is ready part of the live sandbox, and records its end when that comes.
func (a *attempt) keep(ctx context.Context, process *serviceProcess, log *sideLog) {
	a.live.services[process.id] = process
	x := a.execution
	x.watchers.Go(func() {
		<-process.ended
		process.cancel()
		failure := process.failure()
		if !errors.Is(failure, ErrFailed) {
			failure = nil // it was stopped, or went with its sandbox
		}
		if failure != nil {
			_ = log.write(container.Stderr, fmt.Appendf(nil, "belay: the service has died: %v\n", failure))
			x.warn("service %s has died (%v), and starts again before the next step; see belay logs %s %[1]s", process.id, failure, x.run.ID)
		}
		if err := log.finish(ctx, failure); err != nil {
			x.warn("the log of service %s may be incomplete: %v", process.id, err)
		}
	})
}

// ensureServices starts, in order, those of the branch's services that are not up in the attempt's sandbox.
func (a *attempt) ensureServices(ctx context.Context) error {
	for _, s := range a.services.in(a.live.Name) {
		if a.isUp(ctx, s.Step) {
			continue
		}
		err := a.restart(ctx, s)
		if errors.Is(err, ErrFailed) && a.mending {
			a.warn("step %s runs without a service, since it may be what mends it: %v", a.id, err)
			continue
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// isUp reports whether a service is running. It forgets one that no longer is.
func (a *attempt) isUp(ctx context.Context, id string) bool {
	process := a.live.services[id]
	if process == nil {
		return false
	}
	trouble := process.trouble(ctx, false)
	if trouble == "" {
		return true
	}
	if process.failure() == nil { // else keep has said so
		a.warn("service %s %s, and starts again; see belay logs %s %[1]s", id, trouble, a.run.ID)
	}
	delete(a.live.services, id)
	return false
}

func (a *attempt) restart(ctx context.Context, s service) error {
	step, own, err := s.definition(a.wf, a.scope)
	if err != nil {
		return err
	}
	a.busy("starting service %s", s.Step)
	defer a.busy("%s", a.id)
	handle := inService(a.live.handle, step.Service)
	t := target{backend: a.backend, handle: handle, step: step, env: a.stepEnv(s.Step, own), warn: a.warn}
	log, err := a.openSideLog(ctx, s.Step)
	if err != nil {
		return err
	}
	_ = log.write(container.Stderr, []byte("belay: the service starts again\n")) // a log that fails takes no more, and the service goes on
	before := a.processesNow(ctx, handle)
	process, err := restartService(ctx, s.Step, t, a.mask, log.logWriter)
	if err != nil {
		return errors.Join(err, log.finish(ctx, nil))
	}
	a.keep(ctx, process, log)
	a.declareSince(ctx, handle, before)
	return nil
}

// blameServices adds to a step's failure what is wrong with the services that it ran beside.
func (a *attempt) blameServices(ctx context.Context, failure error) error {
	for _, s := range a.services.in(a.live.Name) {
		process := a.live.services[s.Step]
		if process == nil {
			continue
		}
		if trouble := process.trouble(ctx, true); trouble != "" {
			failure = fmt.Errorf("%w, and service %s %s; see belay logs %s %[2]s", failure, s.Step, trouble, a.run.ID)
		}
	}
	return failure
}

// strays returns the services that run in a sandbox, and that the branch does not have.
func (b *branch) strays(live *liveSandbox) (strays []*serviceProcess) {
	for id, process := range live.services {
		if !b.services.has(id) {
			strays = append(strays, process)
		}
	}
	return strays
}

// startVisitedServices starts the services of a place in the sandbox that Engine.Exec made of it.
// One that fails is only warned of, as that may be what the visitor has come to look at.
func (e *Engine) startVisitedServices(ctx context.Context, run *Run, where place, backend Backend, h container.Handle) error {
	wf, err := run.parse()
	if err != nil {
		return err
	}
	scope := inputScope(run.Inputs)
	scope.Secrets = map[string]string{}
	for _, secret := range wf.Secrets {
		scope.Secrets[secret.Name] = "" // a visit gets none of the run's secrets
	}
	warn := func(format string, args ...any) {
		e.observe(Event{Kind: EventWarning, Run: run.ID, Message: fmt.Sprintf(format, args...)})
	}

	for _, s := range where.step.services.in(where.sandbox) {
		e.observe(Event{Kind: EventBusy, Run: run.ID, Message: "starting service " + s.Step})
		step, env, err := s.definition(wf, scope)
		if err != nil {
			warn("%v", err)
			continue
		}
		t := target{backend: backend, handle: inService(h, cmp.Or(step.Service, wf.Sandbox(s.Sandbox).Spec.Service)), step: step, env: env, warn: warn}
		if _, err := restartService(ctx, s.Step, t, mask.New(), nil); err != nil && ctx.Err() == nil {
			warn("%v", err)
		}
	}
	return ctx.Err()
}
