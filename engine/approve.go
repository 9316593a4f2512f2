package engine

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"time"

	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/jsonvalue"
	"github.com/belay-run/belay/internal/workflow"
	"github.com/belay-run/belay/state"
)

// Approve records the answer to an approve step that is waiting. Resume then acts on it.
func (e *Engine) Approve(ctx context.Context, id, stepID string, approved bool, comment string) (*Run, error) {
	journal, run, err := e.hold(ctx, id)
	if errors.Is(err, state.ErrRunHeld) {
		return nil, fault.Newf(state.ErrRunHeld, "run %s is still running, so the answer is not recorded; give it again once its other steps have stopped", id)
	} else if err != nil {
		return nil, err
	}
	defer journal.Close()
	// Of the steps that share an ID, in a gate's attempts or a fan-out's branches, the one that waits is meant.
	if waiting := slices.DeleteFunc(run.Questions(), func(s *Step) bool { return path.Base(s.ID) != stepID }); len(waiting) == 1 {
		stepID = waiting[0].ID
	}
	step, err := run.Step(stepID)
	if err != nil {
		return nil, err
	}
	switch {
	case step.Status != Waiting:
		return nil, invalid("step %s is not waiting for approval: it is %s", step.ID, step.Status)
	case !step.asks():
		return nil, invalid("step %s only holds the one that waits; see belay show %s", step.ID, id)
	case step.Answer != nil && step.Answer.Approved != approved:
		e.observe(Event{Kind: EventWarning, Run: id, Message: "step " + step.ID + " had the opposite answer, which this one replaces"})
	}
	if wf, err := run.parse(); err == nil {
		secrets, _ := e.secrets(wf) // those that are not set cannot be masked
		comment = secrets.mask().String(comment)
	}
	_, err = appendRecord(ctx, journal, run, &approvalGiven{step.ID, Answer{approved, comment}})
	return run, err
}

func errWaiting(step *Step) error {
	return fault.Newf(ErrWaiting, "step %s is waiting for approval: %s", step.ID, step.Title)
}

func (b *branch) runApprove(ctx context.Context, id string, question *workflow.Template) error {
	step := b.step(id)
	if step.Status != Waiting {
		message, err := question.Render(b.scope)
		if err != nil {
			return stepError(id, err)
		}
		if _, err := b.begin(ctx, &stepStarted{Step: id, Kind: KindApprove}); err != nil {
			return err
		}
		if _, err := b.record(ctx, &approvalAsked{id, b.mask.String(message)}); err != nil {
			return err
		}
		step = b.step(id)
	}
	if step.Answer == nil {
		return errWaiting(&step)
	}

	asked := time.Now()
	if a := step.lastAttempt(); a != nil {
		asked = a.Started
	}
	ended := b.ending(id, Succeeded)
	if comment := step.Answer.Comment; !step.Answer.Approved {
		refused := errors.New("it was rejected")
		if comment != "" {
			refused = fmt.Errorf("%w: %s", refused, comment)
		}
		ended.Status, ended.Error = Failed, refused.Error()
		if err := b.end(ctx, ended, asked); err != nil {
			return err
		}
		return stepError(id, &rejection{error: refused})
	}
	var err error
	ended.Output, err = jsonvalue.Marshal(struct {
		Comment string `json:"comment"`
	}{step.Answer.Comment})
	if err != nil {
		return err
	}
	return b.end(ctx, ended, asked)
}
