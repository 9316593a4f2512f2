package sandbox

import (
	"context"
	"fmt"

	"github.com/belay-run/belay/internal/fstree"
)

// MakeWorkdir creates the working directory, if it is missing.
func (b *Box) MakeWorkdir(ctx context.Context) error {
	err := b.copyIn(ctx, func(sink fstree.Sink) error {
		return sink(fstree.Entry{Path: fstree.Rel(b.abs(".")), Meta: newMeta(fstree.Dir, 0o755)}, nil)
	})
	if err != nil {
		return fmt.Errorf("create the working directory: %w", err)
	}
	return nil
}

// GiveWorkdir makes the working directory the user's own, unless that is root,
// or the directory is the system's or is within one of the absolute paths in spare.
func (b *Box) GiveWorkdir(ctx context.Context, spare []string) error {
	if b.settings.User == "" {
		return nil
	}
	user, err := LookupUser(ctx, b.machine, b.settings.User)
	if err != nil || user.Uid == 0 {
		return err
	}
	gift := fstree.Gift{Dir: b.abs("."), Owner: fstree.Owner{UID: user.Uid, GID: user.Gid}, Spare: spare}
	if err := b.machine.Give(ctx, gift); err != nil {
		return fmt.Errorf("give the working directory to the user %s: %w", b.settings.User, err)
	}
	return nil
}
