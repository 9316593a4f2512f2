package cut

import (
	"io"
	"slices"
)

// Writer passes on every byte, in writes that end between characters. What
// shares their destination, such as a program's other stream, then splits none.
type Writer struct {
	to   io.Writer
	held []byte
}

// NewWriter returns a Writer that writes to w.
func NewWriter(w io.Writer) *Writer { return &Writer{to: w} }

func (w *Writer) Write(p []byte) (int, error) {
	data := p
	if len(w.held) > 0 {
		data = slices.Concat(w.held, p)
	}
	whole := TrimEnd(data)
	w.held = slices.Clone(data[len(whole):])
	if len(whole) == 0 {
		return len(p), nil
	}
	_, err := w.to.Write(whole)
	if err != nil {
		return 0, err
	}
	return len(p), nil
}

// Close writes the bytes of a character that was never finished. It does not close the destination.
func (w *Writer) Close() error {
	if len(w.held) == 0 {
		return nil
	}
	_, err := w.to.Write(w.held)
	w.held = nil
	return err
}
