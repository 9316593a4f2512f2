package state_test

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/opencontainers/go-digest"
	"go.uber.org/goleak"

	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/state"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestBlobs(t *testing.T) {
	for name, blobs := range map[string]state.Blobs{"directory": testbed.Store(t).Blobs(), "memory": state.NewMemoryBlobs()} {
		t.Run(name, func(t *testing.T) {
			ctx := t.Context()
			for _, content := range []string{"", "content", "content"} {
				d, err := blobs.Put(ctx, strings.NewReader(content))
				testbed.Check(t, err)
				data, err := state.ReadBlob(ctx, blobs, d, 100)
				if err != nil || string(data) != content || d != digest.FromString(content) {
					t.Errorf("put %q as %s, read %q, %v", content, d, data, err)
				}
			}
			_, err := state.ReadBlob(ctx, blobs, digest.FromString("content"), 3)
			testbed.WantErr(t, err, state.ErrDamaged, "longer")

			broken := errors.New("broken")
			_, err = blobs.Put(ctx, io.MultiReader(strings.NewReader("half"), iotest.ErrReader(broken)))
			testbed.WantErr(t, err, broken)
			if has, err := blobs.Has(ctx, digest.FromString("half")); has || err != nil {
				t.Errorf("after a failed Put, Has = %v, %v", has, err)
			}
			for _, d := range []digest.Digest{digest.FromString("half"), "sha256:../../format", ""} {
				_, err := blobs.Open(ctx, d)
				testbed.WantErr(t, err, state.ErrNotFound, string(d))
			}
		})
	}
}

func TestDamagedBlobIsReportedAndRepaired(t *testing.T) {
	store := testbed.Store(t)
	d, err := store.Blobs().Put(t.Context(), strings.NewReader("content"))
	testbed.Check(t, err)
	file := filepath.Join(store.Dir(), "blobs", "sha256", d.Encoded())
	testbed.Check(t, os.WriteFile(file, []byte("contenT"), 0o600))
	_, err = state.ReadBlob(t.Context(), store.Blobs(), d, 100)
	testbed.WantErr(t, err, state.ErrDamaged, file)

	_, err = store.Blobs().Put(t.Context(), strings.NewReader("content"))
	testbed.Check(t, err)
	_, err = state.ReadBlob(t.Context(), store.Blobs(), d, 100)
	testbed.Check(t, err)
}

func TestStoreIsPrivateAndVersioned(t *testing.T) {
	dir := testbed.Store(t).Dir()
	info, err := os.Stat(dir)
	testbed.Check(t, err)
	testbed.Equal(t, "mode", info.Mode().Perm(), 0o700)
	testbed.Check(t, os.WriteFile(filepath.Join(dir, "format"), []byte("belay-store 2\n"), 0o600))
	_, err = state.Open(dir)
	testbed.WantErr(t, err, state.ErrNewerFormat, "upgrade")
}
