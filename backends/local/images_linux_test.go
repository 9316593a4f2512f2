package local_test

import (
	"bytes"
	"compress/gzip"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/google/go-containerregistry/pkg/compression"
	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
	"github.com/google/go-containerregistry/pkg/v1/types"

	"github.com/belay-run/belay/backends/local"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
)

func storeBackend(t *testing.T, opts ...local.Option) *local.Backend {
	store := testbed.Store(t)
	return newBackend(t, store.Dir(), store.Blobs(), opts...)
}

func create(t *testing.T, b *local.Backend, spec container.ContainerSpec) container.Handle {
	t.Helper()
	h, err := b.Create(t.Context(), spec)
	testbed.Check(t, err)
	return h
}

func TestPull(t *testing.T) {
	testbed.UseInit(t)
	var warnings []string
	b, registry, ctx := storeBackend(t, local.WithWarnings(func(m string) { warnings = append(warnings, m) })), testbed.NewRegistry(t), t.Context()
	img := testbed.Image(t, v1.Config{},
		testbed.Layer(t, append(testbed.BusyboxFiles(t), testbed.File{Name: "a/deleted"}, testbed.File{Name: "b/hidden"})),
		testbed.Layer(t, []testbed.File{{Name: "a/.wh.deleted"}, {Name: "b/+kept"}, {Name: "b/.wh..wh..opq"}},
			tarball.WithCompression(compression.ZStd), tarball.WithMediaType(types.OCILayerZStd)))
	on := func(arch string, img v1.Image) mutate.IndexAddendum {
		return mutate.IndexAddendum{Add: img, Descriptor: v1.Descriptor{Platform: &v1.Platform{OS: "linux", Architecture: arch}}}
	}
	foreign := on("s390x", testbed.Image(t, v1.Config{}))
	index := mutate.AppendManifests(empty.Index, foreign, on(runtime.GOARCH, img))
	tag := registry.Push(t, "app:1", index)
	indexDigest, err := index.Digest()
	testbed.Check(t, err)

	t.Setenv("DOCKER_CONFIG", t.TempDir())
	_, err = b.PrepareImage(ctx, tag, nil)
	testbed.WantErr(t, err, container.ErrImageNotFound, "docker login")
	registry.Login(t)
	_, err = b.PrepareImage(ctx, registry.Host+"/app:2", nil)
	testbed.WantErr(t, err, container.ErrImageNotFound, "app:2", "check the name")
	_, err = b.PrepareImage(ctx, registry.Push(t, "app:foreign", mutate.AppendManifests(empty.Index, foreign)), nil)
	testbed.WantErr(t, err, container.ErrInvalid, "only for: linux/s390x")

	registry.BreakDownloads.Store(2)
	var done, total int64
	pinned, err := b.PrepareImage(ctx, tag, func(d, t int64) { done, total = d, t })
	testbed.Check(t, err)
	testbed.Equal(t, "pinned", pinned, registry.Host+"/app@"+indexDigest.String())
	testbed.Equal(t, "downloads left to break", registry.BreakDownloads.Load(), 0)
	testbed.Equal(t, "progress reached its total", done == total && total > 0, true)

	other := storeBackend(t)
	h := create(t, other, container.ContainerSpec{Image: pinned, PullIfAbsent: true})
	testbed.Equal(t, "resolved", h.ResolvedImageDigest, pinned)
	testbed.Equal(t, "files", testbed.Sh(t, other, h, "find /a /b -type f"), "/b/+kept")

	registry.Close()
	offline, err := b.PrepareImage(ctx, tag, nil)
	testbed.Check(t, err)
	testbed.Equal(t, "pinned offline", offline, pinned)
	testbed.Contains(t, strings.Join(warnings, "\n"), "cannot reach the registry")
}

func TestImageFiles(t *testing.T) {
	testbed.UseInit(t)
	dir, files := t.TempDir(), append(testbed.BusyboxFiles(t), testbed.File{Name: "marker", Content: "here"})
	img := testbed.Image(t, v1.Config{}, testbed.Layer(t, files))
	layout := testbed.Layout(t, img)
	var packed bytes.Buffer
	zw := gzip.NewWriter(&packed)
	_, _ = zw.Write(testbed.Tar(t, files...))
	testbed.Check(t, zw.Close())
	testbed.Check(t, os.WriteFile(filepath.Join(dir, "rootfs.tar.gz"), packed.Bytes(), 0o600))
	testbed.Check(t, tarball.WriteToFile(filepath.Join(dir, "saved.tar"), name.MustParseReference("app:1"), img))
	prepare := exec.CommandContext(t.Context(), "sh", "-ec", `mkdir rootfs; tar -xf rootfs.tar.gz -C rootfs
		cp -r "$0" layout; tar -cf layout.tar -C layout .; gzip -k saved.tar; echo text > notes.txt`, layout)
	prepare.Dir = dir
	testbed.Check(t, prepare.Run())

	b := storeBackend(t)
	for _, form := range []string{"rootfs", "rootfs.tar.gz", "saved.tar", "saved.tar.gz", "layout", "layout.tar"} {
		pinned, err := b.PrepareImage(t.Context(), filepath.Join(dir, form), nil)
		testbed.Check(t, err)
		testbed.Check(t, os.RemoveAll(filepath.Join(dir, form)))
		testbed.Equal(t, form, testbed.Sh(t, b, create(t, b, container.ContainerSpec{Image: pinned}), "cat /marker"), "here")
	}
	_, err := b.PrepareImage(t.Context(), filepath.Join(dir, "notes.txt"), nil)
	testbed.WantErr(t, err, container.ErrInvalid, "notes.txt", "not a tar archive")
}

func TestHostImage(t *testing.T) {
	testbed.UseInit(t)
	b := storeBackend(t)
	h := create(t, b, container.ContainerSpec{Image: "host"})
	testbed.Equal(t, "what shows of the host", testbed.Sh(t, b, h, "find /root /home /tmp /etc/shadow -mindepth 1 2>/dev/null; id -un"), "root")
	testbed.Contains(t, testbed.Sh(t, b, h, "! LC_ALL=C touch /usr/belay-test"), "Read-only")
	testbed.Equal(t, "seccomp", testbed.Sh(t, b, h, "grep ^Seccomp: /proc/self/status"), "Seccomp:\t2")
	// Only the filter stands between a process and a user namespace.
	testbed.Contains(t, testbed.Sh(t, b, h, "! LC_ALL=C unshare --user true"), "not implemented")

	testbed.Sh(t, b, h, "(while echo noise; do echo >> /ticks; sleep 0.01; done) &")
	testbed.Sh(t, b, h, "rm /ticks; for i in $(seq 500); do [ -e /ticks ] && exit; sleep 0.01; done; echo the writer died of its pipe; false")
}

func TestWarnsOnceWithoutInit(t *testing.T) {
	t.Setenv("BELAY_INIT", "absent")
	var warnings []string
	b := storeBackend(t, local.WithWarnings(func(m string) { warnings = append(warnings, m) }))
	create(t, b, container.ContainerSpec{Image: "host"})
	create(t, b, container.ContainerSpec{Image: "host"})
	testbed.Equal(t, "warnings", len(warnings), 1)
	testbed.Contains(t, warnings[0], "seccomp", "go install")
}
