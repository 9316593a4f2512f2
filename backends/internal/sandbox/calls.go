package sandbox

import (
	"context"
	"io"

	"github.com/belay-run/belay/container"
)

// Calls is the methods of a backend that act inside one live sandbox.
type Calls struct {
	find func(context.Context, container.Handle) (*Box, error)
}

type calls = Calls

// NewCalls returns methods that act on whatever find makes of a handle.
func NewCalls(find func(context.Context, container.Handle) (*Box, error)) Calls { return Calls{find} }

// Exec implements container.Backend.
func (c Calls) Exec(ctx context.Context, h container.Handle, cmd container.Cmd) (<-chan container.IOChunk, <-chan container.ExecResult, error) {
	target, err := c.find(ctx, h)
	if err != nil {
		return nil, nil, err
	}
	return target.Exec(ctx, cmd)
}

// CaptureFiles implements container.Backend.
func (c Calls) CaptureFiles(ctx context.Context, h container.Handle, paths []string) ([]container.CapturedFile, error) {
	target, err := c.find(ctx, h)
	if err != nil {
		return nil, err
	}
	return target.CaptureFiles(ctx, paths)
}

// CopyTo implements container.Backend.
func (c Calls) CopyTo(ctx context.Context, h container.Handle, files []container.InputFile) error {
	target, err := c.find(ctx, h)
	if err != nil {
		return err
	}
	return target.CopyTo(ctx, files)
}

// CopyIn implements container.Archiver.
func (c Calls) CopyIn(ctx context.Context, h container.Handle, dir string, archive io.Reader) error {
	target, err := c.find(ctx, h)
	if err != nil {
		return err
	}
	return target.CopyIn(ctx, dir, archive)
}

// CopyOut implements container.Archiver.
func (c Calls) CopyOut(ctx context.Context, h container.Handle, path string, archive io.Writer) error {
	target, err := c.find(ctx, h)
	if err != nil {
		return err
	}
	return target.CopyOut(ctx, path, archive)
}
