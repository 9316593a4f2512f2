package backendtest

import (
	"bytes"
	"context"
	"errors"
	"path/filepath"
	"strings"
	"testing"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/state"
)

// fixture is one case's backend, with helpers that fail the test.
type fixture struct {
	*testing.T
	*suite
	store    *state.Store
	blobs    state.Blobs
	backend  container.Backend
	archiver container.Archiver
}

func (s *suite) fixture(t *testing.T, newBackend Factory) *fixture {
	f := &fixture{T: t, suite: s, store: testbed.Store(t)}
	f.blobs = f.store.Blobs()
	f.use(newBackend(t, f.blobs))
	return f
}

func (f *fixture) use(backend container.Backend) {
	archiver, ok := backend.(container.Archiver)
	if !ok {
		f.Fatalf("%T is not a container.Archiver", backend)
	}
	f.backend, f.archiver = backend, archiver
}

// sub runs a named part of a case, which shares the case's sandboxes.
func (f *fixture) sub(name string, run func(*fixture)) {
	f.Run(name, func(t *testing.T) {
		part := *f
		part.T = t
		run(&part)
	})
}

func (f *fixture) check(err error) {
	f.Helper()
	testbed.Check(f, err)
}

// wantErr checks an error's class, and that its message has each of parts.
func (f *fixture) wantErr(err, class error, parts ...string) {
	f.Helper()
	testbed.WantErr(f, err, class, parts...)
}

func equal[T comparable](f *fixture, what string, got, want T) {
	f.Helper()
	testbed.Equal(f, what, got, want)
}

func (f *fixture) spec() container.ContainerSpec {
	return container.ContainerSpec{Name: "box", Image: f.image, Workdir: "/work"}
}

// specWith is spec for an image of the usual tools and another config.
func (f *fixture) specWith(config v1.Config) container.ContainerSpec {
	spec := f.spec()
	spec.Image = testbed.Layout(f, testbed.Image(f, config, f.tools))
	return spec
}

// box is a live sandbox.
type box struct {
	*fixture
	container.Handle
}

func (f *fixture) adopt(h container.Handle, err error) box {
	f.Helper()
	f.check(err)
	f.Cleanup(func() {
		if err := f.backend.Destroy(context.Background(), h); err != nil && !errors.Is(err, container.ErrUnknownHandle) {
			f.Error(err)
		}
	})
	return box{f, h}
}

func (f *fixture) create(spec container.ContainerSpec) box {
	f.Helper()
	return f.adopt(f.backend.Create(f.Context(), spec))
}

func (f *fixture) restore(ref container.SnapshotRef) box {
	f.Helper()
	return f.adopt(f.backend.Restore(f.Context(), ref, "restored"))
}

// stored is how many bytes the blob store holds.
func (f *fixture) stored() int64 { return testbed.DirSize(f, filepath.Join(f.store.Dir(), "blobs")) }

// in is the same sandbox, for a part of the case.
func (b box) in(f *fixture) box { return box{f, b.Handle} }

type outcome struct {
	container.ExecResult
	stdout, stderr string
}

func collect(chunks <-chan container.IOChunk, results <-chan container.ExecResult) outcome {
	streams := map[container.Stream]*bytes.Buffer{container.Stdout: {}, container.Stderr: {}}
	for chunk := range chunks {
		streams[chunk.Stream].Write(chunk.Data)
	}
	return outcome{<-results, streams[container.Stdout].String(), streams[container.Stderr].String()}
}

func (b box) start(ctx context.Context, cmd container.Cmd) (<-chan container.IOChunk, <-chan container.ExecResult) {
	b.Helper()
	chunks, results, err := b.backend.Exec(ctx, b.Handle, cmd)
	b.check(err)
	return chunks, results
}

func (b box) exec(cmd container.Cmd) outcome {
	b.Helper()
	out := collect(b.start(b.Context(), cmd))
	b.check(out.Err)
	return out
}

// must runs a command that has to succeed, and returns its output without the last newline.
func (b box) must(cmd container.Cmd) string {
	b.Helper()
	out := b.exec(cmd)
	if out.ExitCode != 0 {
		b.Fatalf("%s%q exited with %d\n%s%s", cmd.Run, cmd.Argv, out.ExitCode, out.stdout, out.stderr)
	}
	return strings.TrimSuffix(out.stdout, "\n")
}

func (b box) run(argv ...string) string {
	b.Helper()
	return b.must(container.Cmd{Argv: argv})
}

func (b box) sh(script string) string {
	b.Helper()
	return b.must(container.Cmd{Run: "set -e\n" + script})
}

// want checks what a script prints.
func (b box) want(script, output string) {
	b.Helper()
	equal(b.fixture, script, b.sh(script), output)
}

func (b box) write(p, content string) {
	b.Helper()
	b.check(b.backend.CopyTo(b.Context(), b.Handle, []container.InputFile{{Path: p, Content: []byte(content)}}))
}

func (b box) capture(paths ...string) ([]container.CapturedFile, error) {
	return b.backend.CaptureFiles(b.Context(), b.Handle, paths)
}

func (b box) read(p string) string {
	b.Helper()
	files, err := b.capture(p)
	b.check(err)
	return string(files[0].Content)
}

func (b box) copyIn(dir string, files ...testbed.File) {
	b.Helper()
	b.check(b.archiver.CopyIn(b.Context(), b.Handle, dir, bytes.NewReader(testbed.Tar(b.T, files...))))
}

func (b box) snapshot() container.SnapshotRef {
	b.Helper()
	ref, err := b.backend.Snapshot(b.Context(), b.Handle)
	b.check(err)
	return ref
}
