package snapshot_test

import (
	"bytes"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/klauspost/compress/gzip"
	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/state"
	"github.com/belay-run/belay/state/snapshot"
)

// store puts a part, an index and a manifest, in which PART and INDEX stand for the digests of the first two.
func store(t *testing.T, manifest, index string, part []byte) (state.Blobs, container.SnapshotRef) {
	blobs := state.NewMemoryBlobs()
	put := func(text string) digest.Digest {
		d, err := blobs.Put(t.Context(), strings.NewReader(text))
		testbed.Check(t, err)
		return d
	}
	index = strings.ReplaceAll(index, "PART", put(string(part)).String())
	return blobs, container.SnapshotRef(put(strings.ReplaceAll(manifest, "INDEX", put(index).String())))
}

func packed(data []byte) []byte {
	var part bytes.Buffer
	zw := gzip.NewWriter(&part)
	_, _ = zw.Write(data)
	_ = zw.Close()
	return part.Bytes()
}

const manifestOfFive = `{"kind":"belay.snapshot","version":1,"layers":[{"digest":"INDEX","size":5}]}`

func indexOfFive(part []byte) string {
	return fmt.Sprintf(`{"kind":"belay.layer","version":1,"parts":[{"digest":"PART","size":%d,"raw_size":5}]}`, len(part))
}

func FuzzManifest(f *testing.F) {
	part := packed([]byte("hello"))
	f.Add(manifestOfFive, indexOfFive(part), part)
	f.Add(`{"kind":"belay.snapshot","version":1,"lab":{"containers":{"a":{}},"volumes":{"v":[{"digest":"INDEX","size":5}]}}}`, indexOfFive(part), part)
	f.Fuzz(func(t *testing.T, manifest, index string, part []byte) {
		blobs, ref := store(t, manifest, index, part)
		m, err := snapshot.Load(t.Context(), blobs, ref)
		if err != nil {
			return
		}
		for _, chain := range m.Chains() {
			for _, layer := range chain {
				r, err := layer.Open(t.Context(), blobs)
				if err != nil {
					continue
				}
				if n, err := io.Copy(io.Discard, r); n > layer.Size || err == nil && n != layer.Size {
					t.Errorf("a layer of %d bytes gave %d", layer.Size, n)
				}
				testbed.Check(t, r.Close())
			}
		}
	})
}

func TestOversizedDocumentsAndPartsAreRefused(t *testing.T) {
	bomb := packed(make([]byte, 64<<20))
	blobs, ref := store(t, manifestOfFive, indexOfFive(bomb), bomb)
	m, err := snapshot.Load(t.Context(), blobs, ref)
	testbed.Check(t, err)
	testbed.WantErr(t, snapshot.Merge(t.Context(), blobs, m.Layers, io.Discard), state.ErrDamaged, "wrong length")

	blobs, ref = store(t, manifestOfFive+strings.Repeat(" ", 4<<20), "", nil)
	_, err = snapshot.Load(t.Context(), blobs, ref)
	testbed.WantErr(t, err, state.ErrDamaged, "longer than")
}
