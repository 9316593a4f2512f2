package engine

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/belay-run/belay/internal/jsonvalue"
	"github.com/belay-run/belay/internal/workflow"
	"github.com/belay-run/belay/state"
)

var (
	errTurnOver  = errors.New("the run has stopped, or has been submitted again")
	errOvertaken = errors.New("another worker has taken this part of the run over")
)

// SharedRun is one process's view of a run that workers write to side by side. It is safe for concurrent use.
type SharedRun struct {
	engine  *Engine
	journal *state.SharedJournal
	wf      *workflow.Workflow

	// syncing is held to read the journal or add to it, and mu only while run changes.
	syncing sync.Mutex
	synced  time.Time
	mu      sync.Mutex
	run     *Run
	// applied, if set, hears of each record, with mu held.
	applied func(record)
}

// Join reads a run in a store that is Shared.
func (e *Engine) Join(ctx context.Context, id string) (*SharedRun, error) {
	journal, err := e.Store.ShareRun(ctx, id)
	if err != nil {
		return nil, e.explain(ctx, id, err)
	}
	records, err := journal.After(ctx, 0)
	if err != nil {
		return nil, err
	}
	s := &SharedRun{engine: e, journal: journal}
	if s.run, err = fold(id, records); err == nil {
		s.wf, err = s.run.parse()
	}
	return s, err
}

// refresh catches up with the journal, unless that was done after since.
func (s *SharedRun) refresh(ctx context.Context, since time.Time) error {
	s.syncing.Lock()
	defer s.syncing.Unlock()
	if s.synced.After(since) {
		return nil
	}
	return s.catchUp(ctx)
}

func (s *SharedRun) catchUp(ctx context.Context) error {
	began := time.Now()
	records, err := s.journal.After(ctx, s.run.seq)
	if err != nil {
		return err
	}
	for i := range records {
		data, err := decodeRecord(&records[i])
		if err != nil {
			return err
		}
		s.apply(data, &records[i])
	}
	s.synced = began
	return nil
}

func (s *SharedRun) apply(data record, envelope *state.Record) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.run.apply(data, envelope); s.applied != nil {
		s.applied(data)
	}
}

// look calls fn with mu held.
func (s *SharedRun) look(fn func(*Run) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return fn(s.run)
}

// append adds a record if allowed has no objection to the run as it is just before that record.
func (s *SharedRun) append(ctx context.Context, data record, allowed func(*Run) error) (seq int, err error) {
	raw, err := jsonvalue.Marshal(data)
	if err != nil {
		return 0, err
	}
	s.syncing.Lock()
	defer s.syncing.Unlock()
	for clashes := 0; ; clashes++ {
		if err := s.look(allowed); err != nil {
			return 0, err
		}
		began := time.Now()
		envelope, err := s.journal.AppendAt(ctx, s.run.seq+1, data.recordType(), raw)
		if err == nil {
			s.apply(data, &envelope)
			s.synced = began
			return envelope.Seq, nil
		} else if !errors.Is(err, state.ErrRunHeld) {
			return 0, err
		}
		// The first clash only shows that this view was behind. More mean a crowd.
		time.Sleep(rand.N(1 + min(time.Since(began), time.Second)*time.Duration(min(clashes, 8))))
		if err := s.catchUp(ctx); err != nil {
			return 0, err
		}
	}
}
