package local

import (
	"context"

	"github.com/belay-run/belay/backends/local/internal/host"
	"github.com/belay-run/belay/internal/fstree"
)

func (m *machine) Give(_ context.Context, gift fstree.Gift) error {
	if !host.IDs().Has(gift.Owner) {
		return nil // commands will run as root
	}
	return m.using(func() error { return m.root.Give(gift) })
}
