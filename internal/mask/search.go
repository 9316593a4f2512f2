package mask

import (
	"bytes"
	"io"
	"slices"
)

// In reports whether text holds any of the secrets.
func (s Secrets) In(text []byte) bool {
	return slices.ContainsFunc(s.values, func(v []byte) bool { return bytes.Contains(text, v) })
}

// Unfinished measures the longest end of text that could be the start of a secret.
func (s Secrets) Unfinished(text []byte) int {
	w := writer{Secrets: s, held: text}
	return w.unfinished()
}

// PaddedReader is Reader for a stream whose length has been announced. Each byte of a secret becomes a star.
func (s Secrets) PaddedReader(r io.Reader) io.Reader { return &paddedReader{secrets: s, r: r} }

type paddedReader struct {
	secrets Secrets
	r       io.Reader
	err     error
	// held is what has been read and not passed on, and shown is the same with the secrets covered.
	held, shown []byte
	// ready is how much of shown can no longer change.
	ready int
}

func (m *paddedReader) Read(p []byte) (int, error) {
	for m.ready == 0 && m.err == nil && len(p) > 0 {
		m.fill(p)
	}
	if m.ready == 0 {
		return 0, m.err
	}
	n := copy(p, m.shown[:m.ready])
	m.held = slices.Delete(m.held, 0, n)
	m.shown = slices.Delete(m.shown, 0, n)
	m.ready -= n
	return n, nil
}

func (m *paddedReader) fill(scratch []byte) {
	var n int
	n, m.err = m.r.Read(scratch)
	m.held = append(m.held, scratch[:n]...)
	m.shown = append(m.shown, scratch[:n]...)
	for _, v := range m.secrets.values {
		m.cover(v)
	}
	m.ready = len(m.held)
	if m.err == nil {
		m.ready -= m.secrets.Unfinished(m.held)
	}
}

func (m *paddedReader) cover(secret []byte) {
	for at := 0; ; at++ {
		i := bytes.Index(m.held[at:], secret)
		if i < 0 {
			return
		}
		at += i
		copy(m.shown[at:], bytes.Repeat([]byte("*"), len(secret)))
	}
}
