package worker

import (
	"cmp"
	"context"
	"io"
	"maps"
	"sync"
	"time"

	"github.com/belay-run/belay/engine"
)

// linger is how long a run stays open after its last part, for the next. Until then gc spares all that it put.
const linger = 20 * time.Second

// runs keeps open those that the worker is working on, so that each part reads only what is new in the journal.
type runs struct {
	open func(ctx context.Context, id string) (*engine.SharedRun, io.Closer, error)

	mu   sync.Mutex
	byID map[string]*openRun
}

type openRun struct {
	opening sync.Mutex
	run     *engine.SharedRun
	store   io.Closer

	// runs.mu guards these.
	users int
	idle  *time.Timer
}

// use returns a run. Unless it is released as stale, later parts get the same.
func (r *runs) use(ctx context.Context, part engine.Part) (_ *engine.SharedRun, release func(stale bool), err error) {
	key := part.Run + "/" + part.Turn
	r.mu.Lock()
	if r.byID == nil {
		r.byID = map[string]*openRun{}
	}
	o := cmp.Or(r.byID[key], new(openRun))
	r.byID[key], o.users = o, o.users+1
	r.mu.Unlock()
	release = func(stale bool) {
		r.mu.Lock()
		if stale && r.byID[key] == o {
			delete(r.byID, key)
		}
		if o.idle != nil {
			o.idle.Stop()
		}
		o.users--
		o.idle = time.AfterFunc(linger, func() { r.drop(key, o) })
		gone := r.byID[key] != o
		r.mu.Unlock()
		if gone {
			r.drop(key, o)
		}
	}
	o.opening.Lock()
	if o.run == nil {
		o.run, o.store, err = r.open(ctx, part.Run)
	}
	run := o.run
	if o.opening.Unlock(); err != nil {
		release(true)
	}
	return run, release, err
}

// drop closes a run, unless it is in use.
func (r *runs) drop(key string, o *openRun) {
	r.mu.Lock()
	if o.users > 0 {
		r.mu.Unlock()
		return
	}
	if o.idle.Stop(); r.byID[key] == o {
		delete(r.byID, key)
	}
	store := o.store
	o.store = nil
	if r.mu.Unlock(); store != nil {
		_ = store.Close() // what it leaves is for gc
	}
}

func (r *runs) close() {
	r.mu.Lock()
	all := maps.Clone(r.byID)
	r.mu.Unlock()
	for key, o := range all {
		r.drop(key, o)
	}
}
