package mcp

import (
	"fmt"
	"io"
	"strings"

	"github.com/belay-run/belay/internal/cut"
	"github.com/belay-run/belay/internal/tail"
)

// maxBytes bounds each piece of text that goes to the model.
const maxBytes = 32 << 10

// clip keeps the start and the end of what is written to it.
type clip struct {
	head  []byte
	tail  *tail.Buffer
	total int
}

func newClip() *clip { return &clip{tail: tail.New(maxBytes / 2)} }

func (c *clip) Write(p []byte) (int, error) {
	n := min(len(p), maxBytes/2-len(c.head))
	c.head, c.total = append(c.head, p[:n]...), c.total+len(p)
	_, _ = c.tail.Write(p[n:])
	return len(p), nil
}

func (c *clip) String() string {
	head, end := string(c.head), c.tail.String()
	if c.total <= maxBytes {
		return strings.ToValidUTF8(head+end, "?")
	}
	head = cut.TrimEnd(head)
	gap := fmt.Sprintf("\n[%d bytes left out]\n", c.total-len(head)-len(end))
	return strings.ToValidUTF8(head+gap+end, "?")
}

func clipped(text string) string {
	c := newClip()
	_, _ = io.WriteString(c, text)
	return c.String()
}
