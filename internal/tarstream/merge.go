package tarstream

import (
	"errors"
	"fmt"
	"io"

	"github.com/belay-run/belay/internal/fstree"
)

// Merge returns the one layer that has the effect of several, given oldest
// first. Each must be sorted and hold the parents of its entries, as snapshot
// layers do; so does the result. Memory does not grow with their size.
func Merge(layers []io.Reader) fstree.Stream {
	return func(sink fstree.Sink) error {
		inputs := make([]*mergeInput, len(layers))
		for i, r := range layers {
			inputs[i] = &mergeInput{reader: newReader(r, Layer)}
			if err := inputs[i].advance(); err != nil {
				return err
			}
		}
		var opaque string // the outermost opaque directory that the walk is in
		for {
			top := first(inputs)
			if top < 0 {
				return nil
			}
			e := inputs[top].head
			hides := resolve(&e, inputs[:top+1])
			if opaque != "" && fstree.Below(e.Path, opaque) {
				e.Opaque = false
			} else if opaque = ""; e.Opaque {
				opaque = e.Path
			}
			// Nothing is left to delete below an opaque directory.
			if e.Kind != fstree.Whiteout || opaque == "" {
				if err := sink(e, inputs[top].tr); err != nil {
					return err
				}
			}
			for i, in := range inputs {
				for !in.done && (in.head.Path == e.Path || i < hides && fstree.Below(in.head.Path, e.Path)) {
					if err := in.advance(); err != nil {
						return err
					}
				}
			}
		}
	}
}

type mergeInput struct {
	*reader
	head fstree.Entry
	done bool
}

func (in *mergeInput) advance() error {
	e, err := in.next()
	switch {
	case errors.Is(err, io.EOF):
		in.done = true
	case err != nil:
		return err
	case in.head.Path != "" && fstree.Compare(in.head.Path, e.Path) >= 0:
		return fmt.Errorf("the layer is not sorted: %q follows %q", e.Path, in.head.Path)
	}
	in.head = e
	return nil
}

// first returns the newest of the inputs that are at the lowest path, or -1.
func first(inputs []*mergeInput) int {
	top := -1
	for i, in := range inputs {
		if !in.done && (top < 0 || fstree.Compare(in.head.Path, inputs[top].head.Path) <= 0) {
			top = i
		}
	}
	return top
}

// resolve finds the newest input that replaces e's path outright, and returns
// how many inputs are older than it. A directory at or above that one is opaque.
func resolve(e *fstree.Entry, inputs []*mergeInput) (hides int) {
	for i := len(inputs) - 1; i >= 0; i-- {
		if in := inputs[i]; !in.done && in.head.Path == e.Path && (in.head.Kind != fstree.Dir || in.head.Opaque) {
			e.Opaque = e.Kind == fstree.Dir
			return i
		}
	}
	return 0
}
