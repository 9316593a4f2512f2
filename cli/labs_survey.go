package cli

import (
	"context"

	"github.com/belay-run/belay/container"
)

// Survey implements container.Surveyor for labs too.
func (w *withLabs) Survey(ctx context.Context, h container.Handle) (container.Survey, error) {
	if _, lab := w.isLab.Load(h.ID); lab {
		return w.labs.Survey(ctx, h)
	}
	return w.Backend.Survey(ctx, h)
}
