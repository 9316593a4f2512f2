package dockerbox

import (
	"context"
	"fmt"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/image"
	"github.com/belay-run/belay/internal/imageref"
)

// PullAgain pulls an image even if the daemon has it. It does nothing for one that is not in a registry.
func (d *Daemon) PullAgain(ctx context.Context, ref string, progress image.Progress) error {
	_, stored := imageref.ParseStored(ref)
	if stored || ref == imageref.Host || imageref.IsPath(ref) || imageref.IsDockerID(ref) {
		return nil
	}
	named, err := imageref.ParseRegistry(ref)
	if err != nil {
		return fault.Newf(container.ErrInvalid, "%w", err)
	}
	if err := d.pull(ctx, named, progress); err != nil {
		return fmt.Errorf("pull %s: %w", ref, err)
	}
	return nil
}
