package ui

import (
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/cut"
)

// A browser gets a window of a log, and never more than that at a time, however fast a step writes.
const windowBytes, flushInterval = 64 << 10, 150 * time.Millisecond

// window is a stretch of an attempt's output.
type window struct {
	// Start is an offset in the output. If it is where the last window ended, this one adds to that.
	Start  int64   `json:"start"`
	Pieces []piece `json:"pieces"`
	Error  string  `json:"error,omitempty"`

	size int
}

type piece struct {
	Stream container.Stream `json:"stream"`
	Data   []byte           `json:"data"`
}

// add drops what no longer fits from the start. A character that fits in part stays, so that
// it is in this window if the one before ends short of it.
func (w *window) add(stream container.Stream, data []byte) {
	if n := len(w.Pieces); n > 0 && w.Pieces[n-1].Stream == stream {
		w.Pieces[n-1].Data = append(w.Pieces[n-1].Data, data...)
	} else {
		w.Pieces = append(w.Pieces, piece{stream, slices.Clone(data)})
	}
	w.size += len(data)
	for w.size > windowBytes {
		first := &w.Pieces[0]
		n := len(cut.Head(first.Data, w.size-windowBytes))
		w.Start += int64(n)
		w.size -= n
		if n < len(first.Data) {
			first.Data = first.Data[n:]
			return
		}
		w.Pieces = w.Pieces[1:]
	}
}

func (w *window) end() int64 { return w.Start + int64(w.size) }

var errEnough = errors.New("the page has enough")

func logOptions(r *http.Request) engine.LogOptions {
	attempt, _ := strconv.Atoi(r.FormValue("attempt")) // the latest, if there is none
	return engine.LogOptions{Step: r.FormValue("step"), Attempt: attempt}
}

// log sends windows as lines of JSON: the one that ends at the offset "before", or else the last and all that follow.
func (s server) log(w http.ResponseWriter, r *http.Request) {
	before, _ := strconv.ParseInt(r.FormValue("before"), 10, 64)
	opts := logOptions(r)
	opts.Follow = before <= 0

	var mu sync.Mutex
	var pending window
	ended := make(chan error, 1)
	go func() {
		ended <- s.Engine.Logs(r.Context(), r.PathValue("run"), opts, func(event engine.Event) error {
			mu.Lock()
			defer mu.Unlock()
			data := event.Output.Data
			if !opts.Follow && pending.end()+int64(len(data)) >= before {
				pending.add(event.Output.Stream, cut.Head(data, int(before-pending.end())))
				return errEnough
			} else if len(data) > 0 {
				pending.add(event.Output.Stream, data)
			}
			return nil
		})
	}()

	w.Header().Set("Content-Type", "application/x-ndjson")
	ticker := time.NewTicker(flushInterval)
	defer ticker.Stop()
	for first, last := true, false; !last; {
		var err error
		select {
		case err = <-ended:
			last = true
		case <-ticker.C:
		}
		mu.Lock()
		next := pending
		due := last || opts.Follow && (first || next.size > 0)
		if due {
			pending = window{Start: next.end()}
		}
		mu.Unlock()
		if err != nil && !errors.Is(err, errEnough) {
			next.Error = err.Error()
		}
		if due {
			first = false
			_, _ = json.NewEncoder(w).Encode(next), http.NewResponseController(w).Flush() // if the page has gone, Logs ends
		}
	}
}

const maxDestinations = 500

type destination struct {
	container.Connection
	Count int `json:"count"`
}

type traffic struct {
	Destinations []destination `json:"destinations"`
	// More counts the connections to destinations that are not listed.
	More int `json:"more"`
}

// network counts like connections, in the order that each was first made.
func (s server) network(r *http.Request) (t traffic, err error) {
	index := map[container.Connection]int{}
	err = s.Engine.Logs(r.Context(), r.PathValue("run"), logOptions(r), func(event engine.Event) error {
		c := container.Connection{Host: event.Connection.Host, Port: event.Connection.Port, Allowed: event.Connection.Allowed, Reason: event.Connection.Reason}
		switch i, known := index[c]; {
		case event.Kind != engine.EventConnection:
		case known:
			t.Destinations[i].Count++
		case len(index) < maxDestinations:
			index[c], t.Destinations = len(index), append(t.Destinations, destination{c, 1})
		default:
			t.More++
		}
		return nil
	})
	return t, err
}
