package engine

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"strconv"
	"time"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/workflow"
)

// maxBackoff is where doubling the wait between attempts stops.
const maxBackoff = 10 * time.Minute

// runCommand tries a step until it commits, or has used its attempts.
func (b *branch) runCommand(ctx context.Context, id string, step *workflow.Step) error {
	for backoff := step.Retry.Backoff; ; backoff = max(backoff, min(2*backoff, maxBackoff)) {
		a, err := b.newAttempt(ctx, id, step)
		if err != nil {
			return err
		}
		switch err := a.try(ctx); {
		case err == nil:
			return nil
		case !errors.Is(err, ErrFailed):
			return fmt.Errorf("step %s: %w", id, err)
		case a.last:
			return stepError(id, err)
		}
		b.busy("waiting %s to retry %s", backoff, id)
		if err := b.draining(); err != nil {
			return err
		}
		if err := ctxio.Sleep(ctx, backoff); err != nil {
			return err
		}
	}
}

// attempt is one execution of a step's command.
type attempt struct {
	*branch
	id     string
	spec   *workflow.Step
	title  string
	live   *liveSandbox
	handle container.Handle
	env    map[string]string
	last   bool

	log   *logWriter
	ended *stepEnded
	// overCap is what stops the run once the attempt is committed, if its snapshot passed the size cap.
	overCap error
}

func (b *branch) newAttempt(ctx context.Context, id string, step *workflow.Step) (*attempt, error) {
	own, err := render(b.scope, b.wf.Env, step.Env)
	if err != nil {
		return nil, stepError(id, err)
	}
	if step.Agent != nil {
		if err := b.checkBudget(); err != nil {
			return nil, fmt.Errorf("step %s: %w", id, err)
		}
	}
	past := b.step(id)
	a := &attempt{branch: b, id: id, spec: step, last: past.failures-past.spent+1 >= step.Retry.Attempts, env: b.stepEnv(id, own)}
	if a.live, err = b.sandbox(ctx, step.Sandbox); err != nil {
		return nil, err
	}
	a.handle = inService(a.live.handle, step.Service)
	return a, nil
}

// stepEnv returns all of a step's variables, given those of the workflow and the step.
func (x *execution) stepEnv(id string, own map[string]string) map[string]string {
	env := map[string]string{
		"BELAY_RUN_ID":          x.run.ID,
		"BELAY_STEP_ID":         id,
		"BELAY_ATTEMPT":         strconv.Itoa(x.step(id).failures + 1),
		"BELAY_OUTPUT":          outputFile,
		"BELAY_IDEMPOTENCY_KEY": x.idempotencyKey(id),
	}
	maps.Copy(env, x.secrets.shown)
	maps.Copy(env, own)
	return env
}

func (x *execution) idempotencyKey(step string) string {
	key := sha256.Sum256([]byte(x.run.label() + "\x00" + step))
	return hex.EncodeToString(key[:16])
}

// inService returns the handle of one of a lab's services. An empty name leaves it as it is.
func inService(h container.Handle, service string) container.Handle {
	h.Service = cmp.Or(service, h.Service)
	return h
}

// try records the attempt's start and its end. If the step itself failed, the error is an ErrFailed.
func (a *attempt) try(ctx context.Context) error {
	began := time.Now()
	seq, err := a.begin(ctx, &stepStarted{Step: a.id, Kind: a.kind(), Title: a.title, Sandbox: a.live.Name, Service: a.spec.Service})
	if err != nil {
		return err
	}
	a.log = a.newLog(a.id, seq)
	defer a.log.close()
	a.ended = a.ending(a.id, Succeeded)
	a.live.ref = ""
	stopSharing := a.shareLog(ctx, a.log, seq)
	stopListening := a.network.listen(a.handle.ID, a.log)

	failure := a.work(ctx)
	if failure != nil {
		a.fail(ctx, failure)
	}
	stopListening()

	err = a.commit(ctx, began)
	stopSharing(err == nil)
	if err != nil {
		return err
	}
	a.log.remove()
	if failure != nil {
		return failure
	}
	return a.overCap
}

func (a *attempt) kind() Kind {
	switch {
	case a.spec.Agent != nil:
		return KindAgent
	case a.spec.Serves != nil:
		return KindService
	}
	return KindRun
}

// work does all that the attempt does in its sandbox, and fills in its record.
func (a *attempt) work(ctx context.Context) error {
	a.declareEntrypoint(ctx)
	if err := a.ensureServices(ctx); err != nil {
		return err
	}
	if err := a.copyIn(ctx, a.handle, a.spec.Copy); err != nil {
		return err
	}
	err := a.execute(ctx)
	if errors.Is(err, ErrFailed) {
		return a.blameServices(ctx, explainSudo(err, a.live.Sandbox, a.log))
	}
	if err != nil {
		return err
	}

	// The command's work is done and perhaps paid for, so an interrupt now waits for the commit.
	finishing := context.WithoutCancel(ctx)
	if a.spec.Serves == nil {
		if err := a.collect(finishing, a.ended); err != nil {
			return err
		}
	}
	return a.saveFiles(finishing)
}

func (a *attempt) execute(ctx context.Context) error {
	switch a.kind() {
	case KindAgent:
		return a.runAgent(ctx)
	case KindService:
		return a.runService(ctx)
	default:
		return a.runScript(ctx)
	}
}

func (a *attempt) saveFiles(ctx context.Context) error {
	if a.live.NoSnapshots {
		return nil
	}
	saved, err := a.saveWork(ctx, a.live.handle)
	if err != nil {
		return err
	}
	a.live.ref = saved.ref
	a.overCap = saved.overCap
	a.ended.Snapshots = with(a.files, a.live.Name, saved.ref)
	a.ended.Unsaved = a.findUnsaved(ctx, a.handle, a.live.declared[a.handle.Service])
	return nil
}

// commit stores the attempt's log and records its end, even after ctx has ended.
func (a *attempt) commit(ctx context.Context, began time.Time) (err error) {
	if a.ended.Log, err = a.log.store(context.WithoutCancel(ctx)); err != nil {
		return err
	}
	return a.end(ctx, a.ended, began)
}

// fail turns the attempt's record into that of a failure.
func (a *attempt) fail(ctx context.Context, cause error) {
	a.ended = &stepEnded{Step: a.id, Status: Interrupted, ExitCode: a.ended.ExitCode}
	a.live.hasOutput[a.handle.Service] = true // for all that is known
	if ctx.Err() == nil {
		a.ended.Error = cause.Error()
	}
	if !errors.Is(cause, ErrFailed) {
		return
	}
	if a.ended.Status = Failed; a.last && !a.live.NoSnapshots {
		a.ended.Snapshots, _ = a.save(ctx, a.live) // only for a look at what went wrong
	}
}

func (a *attempt) runScript(ctx context.Context) error {
	if err := a.clearOutput(ctx); err != nil {
		return err
	}
	var err error
	a.ended.ExitCode, err = a.target().runScript(ctx, a.log)
	if errors.Is(err, ErrFailed) {
		return &rejection{error: err, output: a.log.tail.String()}
	}
	return err
}

func (a *attempt) target() target {
	return target{backend: a.backend, handle: a.handle, step: a.spec, env: a.env, warn: a.warn}
}
