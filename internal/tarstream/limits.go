package tarstream

import (
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/fstree"
)

// Limits on one archive. They bind its writer too, so that what was stored can be read.
const (
	maxContentBytes = 128 << 30
	maxEntries      = 4_000_000
	// maxMetaBytes is for names, links' targets and attributes, which a reader may have to remember.
	maxMetaBytes = 512 << 20
)

// tally goes by headers, so it refuses an entry before any of its content is read.
type tally struct{ entries, content, meta int64 }

func (t *tally) add(e *fstree.Entry) error {
	t.entries++
	t.content += min(e.Size, maxContentBytes+1)
	t.meta += int64(len(e.Path) + len(e.Target))
	for _, x := range e.Xattrs {
		t.meta += int64(len(x.Name) + len(x.Value))
	}
	var limit string
	switch {
	case t.content > maxContentBytes:
		limit = "128 GiB of content, holes included"
	case t.entries > maxEntries:
		limit = "4,000,000 files"
	case t.meta > maxMetaBytes:
		limit = "512 MiB of names and attributes"
	default:
		return nil
	}
	return fault.Newf(container.ErrInvalid, "with %.200q, one layer or copy is over the limit of %s; leave some out", e.Path, limit)
}
