// Package notify keeps the audit log, and tells the world of each change.
//
// An event waits in an outbox until each receiver has it or has been given up on,
// so one may be sent twice after a crash, with the same ID, but is not lost.
package notify

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/durable"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/server/deploy/internal/config"
	"github.com/belay-run/belay/state"
)

// The types of event.
const (
	Succeeded = "deployment.succeeded"
	Failed    = "deployment.failed"
	Removed   = "deployment.removed"
	// Denied is only for the audit log.
	Denied = "access.denied"
)

// Event is a line of the audit log, and a webhook's body. It is a stored format.
type Event struct {
	Format int       `json:"v"`
	ID     string    `json:"id"`
	Type   string    `json:"type"`
	Time   time.Time `json:"timestamp"`
	Text   string    `json:"text"`
	User   string    `json:"user"`

	Environment     string `json:"environment"`
	Name            string `json:"name,omitempty"`
	Image           string `json:"image,omitempty"`
	ImageID         string `json:"image_id,omitempty"`
	Version         string `json:"version,omitempty"`
	PreviousVersion string `json:"previous_version,omitempty"`
	Status          string `json:"status,omitempty"`
	URL             string `json:"url,omitempty"`
	Error           string `json:"error,omitempty"`
}

const eventVersion = 1

const (
	tries      = 6
	firstPause = time.Second
	tryTimeout = 15 * time.Second
)

// Notifier is safe for concurrent use.
type Notifier struct {
	config  *config.Config
	dir     string
	log     zerolog.Logger
	client  *http.Client
	life    context.Context //nolint:containedctx // sending outlasts the request
	endLife context.CancelFunc
	sending sync.WaitGroup
	audit   sync.Mutex
}

// Open sends what is left in the outbox in dir.
func Open(c *config.Config, dir string, log zerolog.Logger) (*Notifier, error) {
	n := &Notifier{config: c, dir: dir, log: log, client: &http.Client{
		Transport:     http.DefaultTransport.(*http.Transport).Clone(),
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	n.warnOfSecrets()
	n.life, n.endLife = context.WithCancel(context.Background())
	if err := durable.MkdirAll(n.outbox()); err != nil {
		return nil, err
	}
	entries, err := os.ReadDir(n.outbox())
	for _, entry := range entries {
		var e Event
		file := filepath.Join(n.outbox(), entry.Name())
		data, err := os.ReadFile(file)
		if err != nil {
			log.Error().Err(err).Msg("passing over an event that cannot be read")
			continue
		}
		switch err := json.Unmarshal(data, &e); {
		case e.Format > eventVersion:
			n.Close()
			return nil, fault.Newf(state.ErrNewerFormat, "%s was written by a later release; upgrade belay", file)
		case err == nil && entry.Name() == e.ID:
			n.send(&e, data)
		default:
			_ = os.Remove(file) // a write that was cut short
		}
	}
	return n, err
}

// Close leaves what has not been sent in the outbox.
func (n *Notifier) Close() {
	n.endLife()
	n.sending.Wait()
	n.client.CloseIdleConnections()
}

func (n *Notifier) outbox() string { return filepath.Join(n.dir, "outbox") }

// Publish records an event, and sends it in the background. What fails is logged.
func (n *Notifier) Publish(e Event) {
	e.Format, e.Time = eventVersion, time.Now().UTC()
	data, err := json.Marshal(e)
	if err == nil {
		err = n.record(data)
	}
	if len(n.receivers(&e)) > 0 {
		err = errors.Join(err, durable.WriteFile(n.outbox(), func(w io.Writer) (string, error) {
			_, err := w.Write(data)
			return filepath.Join(n.outbox(), e.ID), err
		}))
		n.send(&e, data)
	}
	if n.log.Info().Str("user", e.User).Str("event", e.Type).Msg(e.Text); err != nil {
		n.log.Error().Err(err).Msg("cannot record the event")
	}
}

func (n *Notifier) record(line []byte) error {
	n.audit.Lock()
	defer n.audit.Unlock()
	f, err := os.OpenFile(filepath.Join(n.dir, "audit.jsonl"), os.O_RDWR|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer f.Close()
	last := []byte{'\n'}
	if size, _ := f.Seek(0, io.SeekEnd); size > 0 {
		_, _ = f.ReadAt(last, size-1) // to part this line from one that a crash has torn
	}
	_, err = fmt.Fprintf(f, "%s%s\n", map[bool]string{false: "\n"}[last[0] == '\n'], line)
	return errors.Join(err, durable.Sync(f), durable.SyncDir(n.dir))
}

func (n *Notifier) send(e *Event, body []byte) {
	n.sending.Go(func() {
		var each sync.WaitGroup
		for name, deliver := range n.receivers(e) {
			each.Go(func() { n.insist(name, func(ctx context.Context) error { return deliver(ctx, e, body) }) })
		}
		if each.Wait(); n.life.Err() == nil {
			_ = os.Remove(filepath.Join(n.outbox(), e.ID)) // or it is sent again
		}
	})
}

func (n *Notifier) insist(receiver string, deliver func(context.Context) error) {
	for try, pause := 1, firstPause; ; try, pause = try+1, 3*pause {
		ctx, cancel := context.WithTimeout(n.life, tryTimeout)
		err := deliver(ctx)
		if cancel(); err == nil || n.life.Err() != nil {
			return
		}
		if n.log.Warn().Err(err).Str("receiver", receiver).Msgf("a notification failed, at try %d of %d", try, tries); try == tries {
			return
		}
		if ctxio.Sleep(n.life, pause) != nil {
			return
		}
	}
}
