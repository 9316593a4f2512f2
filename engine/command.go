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
	"github.com/belay-run/belay/engine/workflow"
)

// maxBackoff is where doubling the wait between attempts stops.
const maxBackoff = 10 * time.Minute

// runCommand tries a step until it commits, or has used its attempts.
func (b *branch) runCommand(ctx context.Context, id string, step *workflow.Step) error {
	env, err := b.environment(id, step)
	if err != nil {
		return stepError(id, err)
	}
	for backoff := step.Retry.Backoff; ; backoff = max(backoff, min(2*backoff, maxBackoff)) {
		live, err := b.sandbox(ctx, step.Sandbox)
		if err != nil {
			return err
		}
		past := b.step(id)
		a := &attempt{
			branch: b, id: id, spec: step, live: live, handle: inService(live.handle, step.Service), env: env,
			number: past.failures + 1, last: past.failures-past.spent+1 >= step.Retry.Attempts,
		}
		switch err := a.try(ctx); {
		case err == nil:
			return nil
		case !errors.Is(err, ErrFailed):
			return fmt.Errorf("step %s: %w", id, err)
		case a.last || errors.Is(err, container.ErrSnapshotTooLarge):
			return stepError(id, err)
		}
		live.hasOutput[a.handle.Service] = true // for all that is known
		if err := b.discard(ctx, live); err != nil {
			return err
		}
		b.busy("waiting %s to retry %s", backoff, id)
		select {
		case <-time.After(backoff):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (b *branch) environment(id string, step *workflow.Step) (map[string]string, error) {
	own, err := render(b.scope, b.wf.Env, step.Env)
	if err != nil {
		return nil, err
	}
	key := sha256.Sum256([]byte(b.run.label() + "\x00" + id))
	env := map[string]string{
		"BELAY_RUN_ID": b.run.ID, "BELAY_STEP_ID": id, "BELAY_OUTPUT": outputFile,
		"BELAY_IDEMPOTENCY_KEY": hex.EncodeToString(key[:16]),
	}
	maps.Copy(env, b.secrets)
	maps.Copy(env, own)
	return env, nil
}

// inService returns the handle of one of a lab's services. An empty name leaves it as it is.
func inService(h container.Handle, service string) container.Handle {
	h.Service = cmp.Or(service, h.Service)
	return h
}

// attempt is one execution of a step's command.
type attempt struct {
	*branch
	id     string
	spec   *workflow.Step
	live   *liveSandbox
	handle container.Handle
	env    map[string]string
	number int
	last   bool
}

// try records the attempt's start and its end. If the step itself failed, the error is an ErrFailed.
func (a *attempt) try(ctx context.Context) error {
	began := time.Now()
	seq, err := a.record(ctx, &stepStarted{Step: a.id, Sandbox: a.live.Name, Service: a.spec.Service, Attempt: a.number})
	if err != nil {
		return err
	}
	a.emit(Event{Kind: EventStepStarted, Step: a.id, Attempt: a.number})
	log := a.newLog(a.id, seq)
	defer log.close()

	ended := &stepEnded{Step: a.id, Status: Succeeded}
	err = a.exec(ctx, log, ended)
	// The command's work is done and perhaps paid for, so an interrupt now waits for the commit.
	finishing := context.WithoutCancel(ctx)
	if err == nil {
		err = a.collect(finishing, ended)
	}
	if err == nil {
		ended.Snapshots, err = a.save(finishing, a.live)
	}
	if err != nil {
		*ended = stepEnded{Step: a.id, Status: Interrupted, ExitCode: ended.ExitCode}
		if errors.Is(err, ErrFailed) {
			ended.Status = Failed
		}
		if ctx.Err() == nil {
			ended.Error = a.mask.String(err.Error())
		}
		if ended.Status == Failed && a.last && !errors.Is(err, container.ErrSnapshotTooLarge) {
			ended.Snapshots, _ = a.save(ctx, a.live) // only for a look at what went wrong
		}
	}

	var failed error
	if ended.Log, failed = log.store(finishing); failed == nil {
		_, failed = a.record(ctx, ended)
	}
	if failed != nil {
		return failed
	}
	log.remove()
	a.emit(Event{Kind: EventStepEnded, Step: a.id, Attempt: a.number, Status: ended.Status, Took: time.Since(began), Message: ended.Error})
	return err
}

var errTimedOut = errors.New("timed out")

// exec runs the command, and fails unless it exits with 0.
func (a *attempt) exec(ctx context.Context, log *logWriter, ended *stepEnded) error {
	if err := errors.Join(a.copyIn(ctx, a.handle, a.spec.Copy), a.clearOutput(ctx)); err != nil {
		return err
	}
	running, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	if a.spec.Timeout > 0 {
		defer time.AfterFunc(a.spec.Timeout, func() { stop(errTimedOut) }).Stop()
	}
	a.env["BELAY_ATTEMPT"] = strconv.Itoa(a.number)
	chunks, results, err := a.backend.Exec(running, a.handle, container.Cmd{Run: a.spec.Run, Env: a.env, User: a.spec.User, Workdir: a.spec.Workdir})
	result := container.ExecResult{Err: err}
	if err == nil {
		for chunk := range chunks {
			if err := log.write(chunk); err != nil {
				stop(err)
			}
		}
		result = <-results
	}
	switch logErr := log.flush(); {
	case logErr != nil:
		return logErr
	case result.Err != nil && errors.Is(context.Cause(running), errTimedOut):
		return failf("timed out after %s", a.spec.Timeout)
	case result.Err != nil:
		return result.Err
	}
	ended.ExitCode = &result.ExitCode
	switch {
	case result.OOMKilled:
		return failf("out of memory (exit status %d); raise the sandbox's resources.memory", result.ExitCode)
	case result.ExitCode != 0:
		return failf("exit status %d", result.ExitCode)
	}
	return nil
}
