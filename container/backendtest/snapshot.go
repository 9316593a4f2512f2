package backendtest

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/state"
	"github.com/belay-run/belay/state/snapshot"
)

func (f *fixture) manifest(ref container.SnapshotRef) *snapshot.Manifest {
	f.Helper()
	m, err := snapshot.Load(f.Context(), f.blobs, ref)
	f.check(err)
	return m
}

// layers returns a snapshot's longest chain.
func (f *fixture) layers(ref container.SnapshotRef) []snapshot.Layer {
	f.Helper()
	return slices.MaxFunc(f.manifest(ref).Chains(), func(a, b []snapshot.Layer) int { return len(a) - len(b) })
}

// wantGrowth checks how much a snapshot adds to the store.
func (b box) wantGrowth(limit int64) container.SnapshotRef {
	b.Helper()
	before := b.stored()
	ref := b.snapshot()
	if grew := b.stored() - before; grew > limit {
		b.Errorf("the snapshot stored %d bytes, want at most %d", grew, limit)
	}
	return ref
}

var snapshotCases = map[string]func(*fixture){
	"NoChangeWritesNothing": func(f *fixture) {
		equal(f, "mode", f.caps.Snapshot, container.SnapshotFSCoW)
		b := f.create(f.spec())
		b.write("file", "content")
		ref := b.snapshot()
		b.run("echo", "changes nothing")
		equal(f, "the second snapshot", b.wantGrowth(0), ref)
		equal(f, "a restored sandbox's snapshot", f.restore(ref).wantGrowth(0), ref)
	},

	"RestoresAreIndependent": func(f *fixture) {
		b := f.create(f.spec())
		b.write("file", "base")
		b.write("doomed/file", "")
		ref := b.snapshot()
		f.check(f.backend.Destroy(f.Context(), b.Handle))

		left, right := f.restore(ref), f.restore(ref)
		equal(f, "name", left.Name, "restored")
		equal(f, "image", left.ResolvedImageDigest, b.ResolvedImageDigest)
		left.write("file", "left")
		left.run("rm", "-r", "doomed")
		equal(f, "the other fork", right.list("."), "work/ 755\nwork/doomed/ 755\nwork/doomed/file 644\nwork/file 644 base")
		equal(f, "the fork's own fork", f.restore(left.snapshot()).list("."), "work/ 755\nwork/file 644 left")
	},

	"OnlyTheEditIsStored": func(f *fixture) {
		b, big := f.create(f.spec()), noiseString(2, 24<<20)
		b.write("big", big)
		b.snapshot()
		b.write("small", "one line")
		b.wantGrowth(16 << 10)
		big = big[:12<<20] + "an insertion" + big[12<<20:]
		b.write("big", big)
		equal(f, "content", f.restore(b.wantGrowth(8<<20)).read("big") == big, true)
	},

	"SizeCap": func(f *fixture) {
		spec := f.spec()
		spec.Snapshot.MaxBytes = 1 << 20
		b := f.create(spec)
		b.write("compressible", strings.Repeat("a line of text\n", 300_000))
		b.snapshot()
		b.write("small", "kept")
		b.write("cache/huge", noiseString(3, 3<<20))

		_, err := f.backend.Snapshot(f.Context(), b.Handle)
		f.wantErr(err, container.ErrSnapshotTooLarge, "/work/cache/huge", "max_size", "exclude")
		details, ok := errors.AsType[*container.SnapshotTooLargeError](err)
		if !ok || details.Limit != 1<<20 || details.Size < details.Limit || details.Path == "" {
			f.Errorf("the error's details are %+v", details)
		}
		b.run("rm", "-r", "cache")
		equal(f, "a change from before the failure", f.restore(b.snapshot()).read("small"), "kept")
	},

	"Exclusions": func(f *fixture) {
		spec := f.spec()
		spec.Snapshot.Exclude = []string{"/work/cache/", "*.log"}
		b := f.create(spec)
		for _, p := range []string{"cache/file", "d/a.log", "d/cache", container.ScratchDir + "/file"} {
			b.write(p, "")
		}
		b = f.restore(b.snapshot())
		equal(f, "files", b.list("."), "work/ 755\nwork/d/ 755\nwork/d/cache 644")
		_, err := b.capture(container.ScratchDir + "/file")
		f.wantErr(err, fs.ErrNotExist)
	},

	"LongChainIsCompacted": func(f *fixture) {
		b := f.create(f.spec())
		b.write("d/doomed", "")
		b.snapshot()
		b.run("rm", "-r", "d/doomed")
		var ref container.SnapshotRef
		const steps = 36
		for i := range steps {
			b.write("counter", fmt.Sprint(i))
			ref = b.snapshot()
		}
		if n := len(f.layers(ref)); n > 32 {
			f.Errorf("the snapshot has %d layers", n)
		}
		b = f.restore(ref)
		equal(f, "files", b.list("."), fmt.Sprintf("work/ 755\nwork/counter 644 %d\nwork/d/ 755", steps-1))
		if f.caps.Shell {
			b.want("ls -A d 2>&1; rmdir d", "")
		}
	},

	"SecretsStayOutOfTheManifest": func(f *fixture) {
		b := f.create(f.spec())
		b.must(container.Cmd{Argv: []string{"env"}, Env: map[string]string{"KEY": "hunter2"}})
		if text := fmt.Sprint(*f.manifest(b.snapshot())); strings.Contains(text, "hunter2") {
			f.Errorf("the manifest is %s", text)
		}
	},

	"BadSnapshots": func(f *fixture) {
		_, err := f.backend.Restore(f.Context(), "nonsense", "")
		f.wantErr(err, container.ErrInvalid, "nonsense")
		_, err = f.backend.Restore(f.Context(), container.SnapshotRef("sha256:"+strings.Repeat("0", 64)), "")
		f.wantErr(err, state.ErrNotFound)

		b := f.create(f.spec())
		b.write("file", f.TempDir()) // unlike any layer that a cache could hold
		ref := b.snapshot()
		parts, err := f.layers(ref)[0].Parts(f.Context(), f.blobs)
		f.check(err)
		blob := filepath.Join(f.store.Dir(), "blobs", "sha256", parts[0].Digest.Encoded())
		data, err := os.ReadFile(blob)
		f.check(err)
		data[len(data)/2] ^= 1
		f.check(os.WriteFile(blob, data, 0o600))
		_, err = f.backend.Restore(f.Context(), ref, "")
		f.wantErr(err, state.ErrDamaged, parts[0].Digest.String())
	},
}

var shellSnapshotCases = map[string]func(*fixture){
	"Files": func(f *fixture) { checkFileRows(f, f) },

	"SparseFile": func(f *fixture) {
		b := f.create(f.spec())
		size := testbed.Sized(32<<20, 1<<30)
		b.sh(fmt.Sprintf("echo start > f; truncate -s %d f; echo end >> f", size))
		b = f.restore(b.wantGrowth(2 << 20))
		b.want("head -c 6 f; tail -c 4 f; stat -c %s f", fmt.Sprint("start\nend\n", size+4))
		if f.caps.SparseFiles {
			b.want("[ $(du -k f | cut -f1) -lt 1024 ] || du -k f", "")
		}
	},

	"BackgroundWriter": func(f *fixture) {
		b := f.create(f.spec())
		b.sh("probe noise 1 8000000 > m; probe churn a z >/dev/null 2>&1 & until [ -s z ]; do sleep 0.01; done")
		b.snapshot()
		// Reading m takes time, in which a writer that was not stopped would get z ahead of a.
		b.sh("touch m")
		f.restore(b.snapshot()).want(`gap=$(($(wc -l < a) - $(wc -l < z))); [ $gap = 0 ] || [ $gap = 1 ] || echo $gap`, "")
		b.want(`n=$(wc -l < z); until [ $(wc -l < z) -gt $n ]; do sleep 0.01; done`, "")
	},

	"WriteThroughAMapping": func(f *fixture) {
		b := f.create(f.spec())
		b.sh(`printf 0 > f; mkfifo /dev/shm/go; probe map f /dev/shm/go >/dev/null 2>&1 &
			until [ $(cat f) = 1 ]; do sleep 0.01; done; sleep 0.05`)
		b.snapshot()
		// The page is already dirty, so this write moves none of the file's times.
		b.sh("echo > /dev/shm/go; while pidof probe; do sleep 0.01; done")
		equal(f, "content", f.restore(b.snapshot()).read("f"), "2")
	},

	"HardLinkToAnExcludedFile": func(f *fixture) {
		spec := f.spec()
		spec.Snapshot.Exclude = []string{"/work/b-cache"}
		b := f.create(spec)
		b.sh("mkdir b-cache c; echo a > a; echo linked > b-cache/f; ln b-cache/f c/f; ln c/f c/g")
		f.restore(b.snapshot()).want("ls; cat c/f; [ c/f -ef c/g ]", "a\nc\nlinked")
	},
}
