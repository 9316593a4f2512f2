package state_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/state"
)

func TestCollectSparesWhatOpenStoresRelyOn(t *testing.T) {
	collector, ctx := testbed.Store(t), t.Context()
	other, err := state.Open(collector.Dir())
	testbed.Check(t, err)
	put := func(text string) digest.Digest {
		d, err := other.Blobs().Put(ctx, strings.NewReader(text))
		testbed.Check(t, err)
		return d
	}
	collect := func(opts state.CollectOptions, marked digest.Digest) (removed string) {
		blobs, err := collector.Collect(ctx, opts, func(keep func(digest.Digest)) error { keep(marked); return nil })
		testbed.Check(t, err)
		for _, blob := range blobs {
			removed += string(blob.Digest)
		}
		return removed
	}
	marked, found, garbage := put("marked"), put("found"), put("garbage")
	testbed.Equal(t, "while their writer is open", collect(state.CollectOptions{}, ""), "")

	testbed.Check(t, other.Close())
	_, err = other.Blobs().Has(ctx, found)
	testbed.Check(t, err)
	testbed.WriteFiles(t, collector.Dir(), map[string]string{"tmp/dead/pins": garbage.String()})
	_, err = collector.Collect(ctx, state.CollectOptions{DryRun: true}, func(func(digest.Digest)) error { return os.ErrInvalid })
	testbed.WantErr(t, err, os.ErrInvalid)
	testbed.Equal(t, "in a dry run", collect(state.CollectOptions{DryRun: true}, marked), garbage.String())
	testbed.Equal(t, "for real", collect(state.CollectOptions{}, marked), garbage.String())
	testbed.Equal(t, "again", collect(state.CollectOptions{}, marked), "")
	if _, err := os.Stat(filepath.Join(collector.Dir(), "tmp", "dead")); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("a dead process's directory is left: %v", err)
	}
	testbed.Check(t, other.Close())
	testbed.Equal(t, "once it is closed", collect(state.CollectOptions{}, marked), found.String())
}
