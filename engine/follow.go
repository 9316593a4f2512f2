package engine

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"time"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/ctxio"
)

// follower turns the records that workers write into events.
type follower struct {
	*SharedRun
	// pending has what has happened since the last look, with the attempts that they are about.
	pending []Event
	about   []*Attempt
	// offsets has how much has been read of each open attempt's log.
	offsets map[*Attempt]int64
	steps   map[*Attempt]Event
	claimed bool
}

// Follow passes what workers do with a run on to Observe, from where it was, until the run
// stops. Its results are those of Start. If ctx ends, the run goes on.
func (e *Engine) Follow(ctx context.Context, from *Run) (*Run, error) {
	journal, err := e.Store.ShareRun(ctx, from.ID)
	if err != nil {
		return from, err
	}
	f := &follower{SharedRun: &SharedRun{engine: e, journal: journal, run: from}, offsets: map[*Attempt]int64{}, steps: map[*Attempt]Event{}}
	f.applied, f.claimed = f.note, len(from.claims) > 0
	for _, step := range from.byID {
		if step.Status == Running {
			f.note(&stepStarted{Step: step.ID})
		}
	}
	defer from.listSteps()
	for began, reminded := time.Now(), time.Now(); ; {
		if err := f.catchUp(ctx); err != nil {
			return from, err
		}
		if err := f.report(ctx); err != nil {
			return from, err
		}
		if from.Status != Running {
			return from, from.stopError()
		}
		if !f.claimed && time.Since(began) > 10*time.Second {
			f.claimed = true
			e.observe(Event{Kind: EventWarning, Run: from.ID, Message: "no worker has taken the run up yet; is one that has this store free on the queue " + from.Fleet.Queue + "?"})
		}
		// Temporal may have lost the run. If it has not, this changes nothing.
		if e.Submit != nil && min(time.Since(reminded), time.Since(from.Updated)) > time.Minute {
			if err := e.Submit(ctx, *from.Fleet, Part{Run: from.ID, Turn: from.submitted.Turn}); err != nil && ctx.Err() == nil {
				e.observe(Event{Kind: EventWarning, Run: from.ID, Message: err.Error()})
			}
			reminded = time.Now()
		}
		if err := ctxio.Sleep(ctx, followInterval); err != nil {
			return from, err
		}
	}
}

// stopError returns what the process that stopped the run did, as far as the journal has it.
func (r *Run) stopError() error {
	if r.listSteps(); r.Status == Waiting && len(r.Questions()) > 0 {
		return errWaiting(r.Questions()[0])
	}
	return r.stopped.err()
}

func (f *follower) note(data record) {
	event := Event{Run: f.run.ID, Step: stepOf(data)}
	var attempt *Attempt
	if step := f.run.byID[event.Step]; step != nil {
		event.StepKind, attempt = step.Kind, step.lastAttempt()
		for id := path.Dir(step.ID); id != "."; id = path.Dir(id) {
			event.Concurrent = event.Concurrent || f.run.byID[id].Kind == KindFanOut
		}
	}
	if attempt != nil {
		event.Attempt, event.Took = attempt.Number, attempt.Ended.Sub(attempt.Started)
	}
	switch data := data.(type) {
	case *partClaimed:
		f.claimed = true
		return
	case *processEnded:
		if data.Error == "" {
			return
		}
		owner := f.run.process(data.Started).step
		event.Kind = EventWarning
		event.Message = fmt.Sprintf("%s has failed (%s); see belay logs %s %[1]s", owner, data.Error, f.run.ID)
	case *runAttached:
		done, total := f.run.Progress()
		event.Kind, event.Message, event.Done, event.Total = EventRunning, data.Backend, int64(done), int64(total)
	case *stepStarted:
		event.Kind = EventStepStarted
		if all := f.run.byID[data.Step].Attempts; len(all) > 1 && all[len(all)-2].Ended.IsZero() {
			lost := Event{Kind: EventWarning, Run: f.run.ID, Message: "step " + data.Step + " starts over, since the process that ran it was lost"}
			f.pending, f.about = append(f.pending, lost), append(f.about, nil)
		}
	case *stepEnded:
		if event.Kind, event.Status, event.Message = EventStepEnded, data.Status, data.Error; data.Picked != "" {
			event.Message = "picked " + data.Picked
		}
	default:
		return
	}
	f.pending, f.about = append(f.pending, event), append(f.about, attempt)
}

func (f *follower) report(ctx context.Context) error {
	for i, event := range f.pending {
		attempt := f.about[i]
		if event.Kind == EventStepStarted && event.StepKind.runsCommand() {
			f.steps[attempt] = event
		} else if _, open := f.steps[attempt]; open && event.Kind == EventStepEnded {
			if err := f.passOutput(ctx, attempt); err != nil {
				return err
			}
		}
		f.engine.observe(event)
	}
	f.pending, f.about = nil, nil
	for attempt := range f.steps {
		if err := f.passOutput(ctx, attempt); err != nil {
			return err
		}
	}
	return nil
}

func (f *follower) passOutput(ctx context.Context, attempt *Attempt) (err error) {
	started := f.steps[attempt]
	f.offsets[attempt], err = f.engine.readLog(ctx, f.run.ID, attempt, f.offsets[attempt], func(chunk container.IOChunk) error {
		event, err := logEvent(Event{Run: started.Run, Step: started.Step, Attempt: started.Attempt, Concurrent: started.Concurrent}, chunk)
		if err == nil {
			f.engine.observe(event)
		}
		return err
	})
	if f.offsets[attempt] < 0 {
		delete(f.offsets, attempt)
		delete(f.steps, attempt)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
