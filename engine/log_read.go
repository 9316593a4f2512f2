package engine

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine/internal/steplog"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/state"
)

// LogOptions chooses the output that Engine.Logs reads.
type LogOptions struct {
	// Step is empty for every attempt of every step, in the order that they started.
	// A step that holds others stands for them. "SANDBOX:setup" is that sandbox's setup.
	Step string
	// Attempt, with Step, is an attempt's number. Zero is the latest.
	Attempt int
	// Follow waits for more output until the step, or else the run, has stopped.
	Follow bool
}

// Logs passes a run's output to fn, as events of the kinds EventOutput and EventConnection.
func (e *Engine) Logs(ctx context.Context, id string, opts LogOptions, fn func(Event) error) error {
	// By an attempt's seq, how much of its log has been read. It is -1 when that is all of it.
	offsets := map[int]int64{}
	for {
		run, err := e.Inspect(ctx, id)
		if err != nil {
			return err
		}
		logs, more, err := run.chooseLogs(opts)
		if err != nil {
			return err
		}
		var absent []stepAttempt
		for _, l := range logs {
			if offsets[l.seq] < 0 {
				continue
			}
			offsets[l.seq], err = e.readLog(ctx, id, l.Attempt, offsets[l.seq], func(chunk container.IOChunk) error {
				event, err := logEvent(Event{Run: id, Step: l.step, Attempt: l.Number}, chunk)
				if err != nil {
					return err
				}
				return fn(event)
			})
			if errors.Is(err, fs.ErrNotExist) {
				// It has written nothing, or has ended since the journal was read.
				absent = append(absent, l)
			} else if err != nil {
				return err
			}
		}
		if e.anyEnded(ctx, id, absent) {
			continue
		}
		if !opts.Follow || !more {
			return nil
		}
		if err := ctxio.Sleep(ctx, e.pollInterval()); err != nil {
			return err
		}
	}
}

// logEvent completes an event with a piece of a log.
func logEvent(event Event, chunk container.IOChunk) (Event, error) {
	if chunk.Stream != steplog.Network {
		event.Kind, event.Output = EventOutput, chunk
		return event, nil
	}
	event.Kind = EventConnection
	if err := json.Unmarshal(chunk.Data, &event.Connection); err != nil {
		return event, fault.Newf(state.ErrDamaged, "the log is damaged: %w", err)
	}
	return event, nil
}

// anyEnded reports whether one of the attempts has a log in the store by now.
func (e *Engine) anyEnded(ctx context.Context, id string, attempts []stepAttempt) bool {
	if len(attempts) == 0 {
		return false
	}
	now, err := e.Inspect(ctx, id)
	return err == nil && slices.ContainsFunc(attempts, func(l stepAttempt) bool {
		if process := now.process(l.seq); process.Attempt != nil {
			return process.log != ""
		}
		return slices.ContainsFunc(now.step(l.step).Attempts, func(a *Attempt) bool { return a.seq == l.seq && a.log != "" })
	})
}

type stepAttempt struct {
	step string
	*Attempt
}

// logsBelow adds the attempts of all steps inside parent to logs, and sorts them by when they started.
func logsBelow(parent *Step, logs []stepAttempt) []stepAttempt {
	for queue := slices.Clone(parent.children); len(queue) > 0; queue = queue[1:] {
		if queue = append(queue, queue[0].children...); queue[0].Kind.runsCommand() {
			for _, a := range queue[0].Attempts {
				logs = append(logs, stepAttempt{queue[0].ID, a})
			}
		}
	}
	slices.SortFunc(logs, func(a, b stepAttempt) int { return a.seq - b.seq })
	return logs
}

// chooseLogs also reports whether more output may come.
func (r *Run) chooseLogs(opts LogOptions) (logs []stepAttempt, more bool, err error) {
	if opts.Step == "" {
		logs = slices.Clone(r.processes)
		for _, a := range r.lateLogs {
			logs = append(logs, stepAttempt{"", a})
		}
		return logsBelow(&r.top, logs), r.Status == Running, nil
	}
	if sandbox, isSetup := strings.CutSuffix(opts.Step, setupSuffix); isSetup {
		return r.setupLogs(sandbox)
	}
	step, err := r.Step(opts.Step)
	if err != nil {
		return nil, false, err
	}
	// A service writes on after its step, and at each restore.
	more = r.Status == Running && (!step.Status.committed() || step.Kind == KindService)
	if len(step.children) > 0 {
		return logsBelow(step, r.processesOf(step.ID)), more, nil
	}
	for _, a := range slices.Backward(step.Attempts) {
		if opts.Attempt == 0 || opts.Attempt == a.Number {
			logs = []stepAttempt{{step: step.ID, Attempt: a}}
			if a == step.lastAttempt() {
				logs = append(logs, r.processesOf(step.ID)...)
			}
			return logs, more, nil
		}
	}
	if opts.Attempt != 0 && (!opts.Follow || !more) {
		return nil, false, invalid("step %s has no attempt %d; see belay show %s", step.ID, opts.Attempt, r.ID)
	}
	return nil, more, nil
}

// readLog reads on from offset, and returns the next offset, or -1 at the end of a finished log.
func (e *Engine) readLog(ctx context.Context, id string, a *Attempt, offset int64, fn func(container.IOChunk) error) (int64, error) {
	if a.log != "" {
		blob, err := e.Store.Blobs().Open(ctx, a.log)
		if err != nil {
			return 0, err
		}
		defer blob.Close()
		if _, err = io.CopyN(io.Discard, blob, offset); err == nil {
			_, err = steplog.Read(blob, offset, fn)
		}
		return -1, err
	}
	if !a.Ended.IsZero() {
		return -1, nil
	}
	if e.Store.Shared() {
		return e.readPieces(ctx, id, a, offset, fn)
	}
	live, err := os.Open(e.liveLog(id, a.seq))
	if errors.Is(err, fs.ErrNotExist) && a.Status != Running {
		return -1, nil
	}
	if err != nil {
		return offset, err
	}
	defer live.Close()
	return steplog.Read(io.NewSectionReader(live, offset, 1<<62), offset, fn)
}
