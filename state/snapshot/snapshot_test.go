package snapshot_test

import (
	"bytes"
	"compress/gzip"
	"context"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"

	"github.com/opencontainers/go-digest"
	"go.uber.org/goleak"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/state"
	"github.com/belay-run/belay/state/snapshot"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

func write(t *testing.T, blobs state.Blobs, data []byte, parents ...snapshot.Layer) snapshot.Layer {
	t.Helper()
	layer, err := snapshot.WriteLayer(t.Context(), blobs, iotest.HalfReader(bytes.NewReader(data)), parents, 0)
	testbed.Check(t, err)
	return layer
}

func TestPartsJoinToOrdinaryGzip(t *testing.T) {
	blobs, data := state.NewMemoryBlobs(), noise(6<<20)
	layer := write(t, blobs, data)
	testbed.Equal(t, "the same data in another store", write(t, state.NewMemoryBlobs(), data), layer)
	parts, err := layer.Parts(t.Context(), blobs)
	testbed.Check(t, err)
	if len(parts) < 2 {
		t.Fatalf("%d parts", len(parts))
	}
	var joined bytes.Buffer
	for _, part := range parts {
		blob, err := state.ReadBlob(t.Context(), blobs, part.Digest, part.Size)
		testbed.Check(t, err)
		joined.Write(blob)
	}
	standard, err := gzip.NewReader(&joined)
	testbed.Check(t, err)
	ours, err := layer.Open(t.Context(), blobs)
	testbed.Check(t, err)
	defer ours.Close()
	for _, r := range []io.Reader{standard, ours} {
		got, err := io.ReadAll(r)
		testbed.Check(t, err)
		testbed.Equal(t, "content is intact", bytes.Equal(got, data), true)
	}
}

type countingBlobs struct {
	state.Blobs
	puts atomic.Int32
}

func (c *countingBlobs) Put(ctx context.Context, r io.Reader) (digest.Digest, error) {
	c.puts.Add(1)
	return c.Blobs.Put(ctx, r)
}

func TestParentsPartsAreNotStoredAgain(t *testing.T) {
	blobs, data := &countingBlobs{Blobs: state.NewMemoryBlobs()}, noise(16<<20)
	parent := write(t, blobs, data)
	blobs.puts.Store(0)
	write(t, blobs, slices.Insert(data, 8<<20, 'x'), parent)
	if n := blobs.puts.Load(); n > 3 { // the edited part, a short last one, and the index
		t.Errorf("stored %d blobs", n)
	}
}

func TestTruncatedInputIsNoLayer(t *testing.T) {
	for _, size := range []int{10, 2 << 20} {
		r := io.MultiReader(bytes.NewReader(noise(size)), iotest.ErrReader(io.ErrUnexpectedEOF))
		_, err := snapshot.WriteLayer(t.Context(), state.NewMemoryBlobs(), r, nil, 0)
		testbed.WantErr(t, err, io.ErrUnexpectedEOF)
	}
}

func TestCompactionSparesALargeBase(t *testing.T) {
	blobs := state.NewMemoryBlobs()
	base := write(t, blobs, testbed.Tar(t, testbed.File{Name: "big", Content: string(noise(1 << 20))}))
	chain := []snapshot.Layer{base}
	for i := range 200 {
		var err error
		chain, err = snapshot.Extend(t.Context(), blobs, chain, write(t, blobs, testbed.Tar(t, testbed.File{Name: "small", UID: i})))
		testbed.Check(t, err)
		if len(chain) > 32 || chain[0] != base {
			t.Fatalf("after %d layers the chain is %v", i+1, chain)
		}
	}
}

func TestLoadRefusesOtherDocuments(t *testing.T) {
	blobs := state.NewMemoryBlobs()
	for document, want := range map[string]error{
		`not JSON`:                              container.ErrInvalid,
		`{"kind":"belay.layer","version":1}`:    container.ErrInvalid,
		`{"kind":"belay.snapshot","version":2}`: state.ErrNewerFormat,
		`{"kind":"belay.snapshot","version":1,"layers":[{"digest":"sha256:../x"}]}`: state.ErrDamaged,
	} {
		d, err := blobs.Put(t.Context(), strings.NewReader(document))
		testbed.Check(t, err)
		_, err = snapshot.Load(t.Context(), blobs, container.SnapshotRef(d))
		testbed.WantErr(t, err, want, d.String())
	}
}
