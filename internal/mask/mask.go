// Package mask hides secrets in text and in streams.
package mask

import (
	"bytes"
	"io"
	"slices"
	"strings"

	"github.com/belay-run/belay/internal/cut"
)

// Hidden stands in for a secret.
const Hidden = "***"

// Secrets is a set of values to hide. The zero value hides nothing.
type Secrets struct{ values [][]byte }

// New returns the set of values. White space around one is no part of it, since
// shells drop a final newline and the rest would then show.
func New(values ...string) Secrets {
	var s Secrets
	for _, v := range values {
		if v = strings.TrimSpace(v); v != "" {
			s.values = append(s.values, []byte(v))
		}
	}
	return s
}

// String hides the secrets in text.
func (s Secrets) String(text string) string {
	var out strings.Builder
	w := s.Writer(&out)
	_, _ = w.Write([]byte(text)) // a Builder does not fail
	_ = w.Close()
	return out.String()
}

// Writer returns a writer that hides the secrets in what it passes to w, however
// the writes are split. It holds back only what could be the start of one, until Close.
func (s Secrets) Writer(w io.Writer) io.WriteCloser { return &writer{Secrets: s, w: w} }

// TextWriter is Writer for a program's output. It also holds back the start of
// a character, so that streams which share w do not split each other's.
func (s Secrets) TextWriter(w io.Writer) io.WriteCloser {
	characters := cut.NewWriter(w)
	return &textWriter{WriteCloser: s.Writer(characters), characters: characters}
}

type textWriter struct {
	io.WriteCloser
	characters *cut.Writer
}

func (w *textWriter) Close() error {
	err := w.WriteCloser.Close()
	if err != nil {
		return err
	}
	return w.characters.Close()
}

// Reader returns a reader of r with the secrets hidden, on the terms of Writer.
func (s Secrets) Reader(r io.Reader) io.Reader {
	m := &reader{r: r}
	m.w = s.Writer(&m.ready)
	return m
}

type reader struct {
	r     io.Reader
	w     io.WriteCloser
	ready bytes.Buffer
	err   error
}

func (m *reader) Read(p []byte) (int, error) {
	for m.ready.Len() == 0 && m.err == nil && len(p) > 0 {
		var n int
		n, m.err = m.r.Read(p)
		if _, _ = m.w.Write(p[:n]); m.err != nil { // a Buffer does not fail
			_ = m.w.Close()
		}
	}
	if m.ready.Len() == 0 {
		return 0, m.err
	}
	return m.ready.Read(p)
}

type writer struct {
	Secrets
	w    io.Writer
	held []byte
	// covered is how much of held the last Hidden stood for.
	covered int
}

func (w *writer) Write(p []byte) (int, error) {
	if len(w.values) == 0 {
		return w.w.Write(p)
	}
	w.held = append(w.held, p...)
	return len(p), w.flush(len(w.held) - w.unfinished())
}

func (w *writer) Close() error { return w.flush(len(w.held)) }

// unfinished measures the longest end of held that a secret starts with and goes on from.
func (w *writer) unfinished() (longest int) {
	for _, v := range w.values {
		for n := min(len(v)-1, len(w.held)); n > longest; n-- {
			if bytes.HasSuffix(w.held, v[:n]) {
				longest = n
			}
		}
	}
	return longest
}

// flush writes out held up to end. Secrets that overlap are hidden as one.
func (w *writer) flush(end int) error {
	type span struct{ from, to int }
	var spans []span
	for _, v := range w.values {
		for at := 0; ; at++ {
			i := bytes.Index(w.held[at:], v)
			if at += i; i < 0 || at >= end {
				break
			}
			spans = append(spans, span{at, at + len(v)})
		}
	}
	slices.SortFunc(spans, func(a, b span) int { return a.from - b.from })

	var out []byte
	at := w.covered
	for _, s := range spans {
		if s.from >= at {
			out = append(append(out, w.held[at:s.from]...), Hidden...)
		}
		at = max(at, s.to)
	}
	out = append(out, w.held[min(at, end):end]...)
	w.held, w.covered = append(w.held[:0], w.held[end:]...), max(0, at-end)
	if len(out) == 0 {
		return nil
	}
	_, err := w.w.Write(out)
	return err
}
