package engine

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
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
		if err := cmp.Or(b.draining(), ctxio.Sleep(ctx, backoff)); err != nil {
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
	a := &attempt{branch: b, id: id, spec: step, last: past.failures-past.spent+1 >= step.Retry.Attempts, env: map[string]string{
		"BELAY_RUN_ID": b.run.ID, "BELAY_STEP_ID": id, "BELAY_ATTEMPT": strconv.Itoa(past.failures + 1),
		"BELAY_OUTPUT": outputFile, "BELAY_IDEMPOTENCY_KEY": b.idempotencyKey(id),
	}}
	maps.Copy(a.env, b.secrets.shown)
	maps.Copy(a.env, own)
	if a.live, err = b.sandbox(ctx, step.Sandbox); err != nil {
		return nil, err
	}
	a.handle = inService(a.live.handle, step.Service)
	return a, nil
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
	began, kind, work := time.Now(), KindRun, a.runScript
	if a.spec.Agent != nil {
		kind, work = KindAgent, a.runAgent
	}
	seq, err := a.begin(ctx, &stepStarted{Step: a.id, Kind: kind, Title: a.title, Sandbox: a.live.Name, Service: a.spec.Service})
	if err != nil {
		return err
	}
	a.log, a.ended, a.live.ref = a.newLog(a.id, seq), a.ending(a.id, Succeeded), ""
	defer a.log.close()
	stopSharing := a.shareLog(ctx, a.log, seq)
	stopListening := a.network.listen(a.handle.ID, a.log)

	if err = a.copyIn(ctx, a.handle, a.spec.Copy); err == nil {
		err = work(ctx)
	}
	// The command's work is done and perhaps paid for, so an interrupt now waits for the commit.
	finishing := context.WithoutCancel(ctx)
	if err == nil {
		err = a.collect(finishing, a.ended)
	}
	if err == nil {
		a.ended.Snapshots, err = a.save(finishing, a.live)
	}
	if err != nil {
		a.fail(ctx, err)
	}
	stopListening()

	var failed error
	if a.ended.Log, failed = a.log.store(finishing); failed == nil {
		failed = a.end(ctx, a.ended, began)
	}
	if stopSharing(failed == nil); failed != nil {
		return failed
	}
	a.log.remove()
	return err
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
	err := a.exec(ctx, container.Cmd{Run: a.spec.Run, Env: a.env}, a.log.stream(container.Stdout))
	if errors.Is(err, ErrFailed) {
		return &rejection{err, a.log.tail.String()}
	}
	return err
}

var errTimedOut = errors.New("timed out")

// exec runs a command, and fails unless it exits with 0. An error from stdout stops it.
func (a *attempt) exec(ctx context.Context, cmd container.Cmd, stdout io.Writer) error {
	running, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	if a.spec.Timeout > 0 {
		defer time.AfterFunc(a.spec.Timeout, func() { stop(errTimedOut) }).Stop()
	}
	cmd.User, cmd.Workdir = a.spec.User, a.spec.Workdir
	chunks, results, err := a.backend.Exec(running, a.handle, cmd)
	result := container.ExecResult{Err: err}
	if err == nil {
		to := map[container.Stream]io.Writer{container.Stdout: stdout, container.Stderr: a.log.stream(container.Stderr)}
		for chunk := range chunks {
			if _, err := to[chunk.Stream].Write(chunk.Data); err != nil {
				stop(err)
			}
		}
		result = <-results
	}
	switch logErr, cause := a.log.flush(), context.Cause(running); {
	case logErr != nil:
		return logErr
	case result.Err != nil && errors.Is(cause, errTimedOut):
		return failf("timed out after %s", a.spec.Timeout)
	case result.Err != nil && errors.Is(cause, ErrOverBudget):
		return cause
	case result.Err != nil:
		return result.Err
	}
	a.ended.ExitCode = &result.ExitCode
	switch {
	case result.OOMKilled:
		return failf("out of memory (exit status %d); raise the sandbox's resources.memory", result.ExitCode)
	case result.ExitCode != 0:
		return failf("exit status %d", result.ExitCode)
	}
	return nil
}
