package fake

import (
	"context"

	"github.com/belay-run/belay/internal/fstree"
)

func (m *machine) Give(_ context.Context, gift fstree.Gift) error {
	m.files.mu.Lock()
	defer m.files.mu.Unlock()
	dir, err := m.files.lookup(gift.Dir, nil)
	if err != nil {
		return err
	}
	dir.Meta, _ = gift.Apply(gift.Dir, dir.Meta)
	return nil
}
