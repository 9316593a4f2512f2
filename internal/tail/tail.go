// Package tail keeps the end of a program's output, for error messages.
package tail

import (
	"strings"
	"sync"

	"github.com/belay-run/belay/internal/cut"
	"github.com/belay-run/belay/internal/printable"
)

// Buffer is a writer that remembers only the last bytes. It is safe for concurrent use.
type Buffer struct {
	mu   sync.Mutex
	size int
	data []byte
	// dropped is set once more than size bytes have been written.
	dropped bool
}

// New returns a buffer that keeps size bytes.
func New(size int) *Buffer { return &Buffer{size: size} }

func (b *Buffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.dropped = b.dropped || len(b.data)+len(p) > b.size
	b.data = append(b.data, p[max(0, len(p)-b.size):]...)
	b.data = b.data[max(0, len(b.data)-b.size):]
	return len(p), nil
}

// String returns what is kept, less the rest of a character whose start was dropped.
func (b *Buffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.dropped {
		return string(cut.TrimStart(b.data))
	}
	return string(b.data)
}

// Quote returns the text, made safe to print, as an indented block on new lines
// under a heading. It returns nothing if there is no text.
func (b *Buffer) Quote(heading string) string {
	text := strings.TrimSpace(strings.ReplaceAll(b.String(), "\r\n", "\n"))
	if text == "" {
		return ""
	}
	return "\n" + heading + ":\n  " + strings.ReplaceAll(printable.Text(text), "\n", "\n  ")
}
