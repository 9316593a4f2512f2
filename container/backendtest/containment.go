package backendtest

import (
	"bytes"
	"strings"
	"testing"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/state/snapshot"
)

var containmentCases = map[string]func(*fixture){
	// Each may be refused, or taken to mean a path in the sandbox.
	"HostileArchives": func(f *fixture) {
		b, outside := f.create(f.spec()), testbed.NewOutside(f)
		for name, files := range outside.Attacks() {
			_ = f.archiver.CopyIn(f.Context(), b.Handle, name, bytes.NewReader(testbed.Tar(f, files...)))
		}
		b.wantNoTraceOf(outside)
	},

	"HostileImages": func(f *fixture) {
		outside := testbed.NewOutside(f)
		for name, files := range outside.Attacks() {
			// Each takes a sandbox or two, so the short form has one that writes and one that reads.
			if testing.Short() && name != "through-link" && name != "hard-link" {
				continue
			}
			// In one layer, and with the last entry in a layer of its own.
			for _, cut := range []int{0, len(files) - 1} {
				spec := f.spec()
				spec.Image = testbed.Layout(f, testbed.Image(f, v1.Config{}, f.tools, testbed.Layer(f, files[:cut]), testbed.Layer(f, files[cut:])))
				if h, err := f.backend.Create(f.Context(), spec); err == nil {
					f.adopt(h, nil).want("cat /loot 2>/dev/null | grep -F "+outside.Secret+" || true", "")
					f.check(f.backend.Destroy(f.Context(), h))
				}
				if len(files) == 1 {
					break
				}
			}
		}
		outside.Check(f)
	},

	"LinksSwappedUnderfoot": func(f *fixture) {
		b, outside := f.create(f.spec()), testbed.NewOutside(f)
		b.sh("mkdir d; echo own > d/secret; ln -s " + outside.Dir + " l; probe swap d l >/dev/null 2>&1 &")
		var seen bytes.Buffer
		for range testbed.Sized(5, 15) {
			// Any of these may lose the race, and fail.
			_ = f.backend.CopyTo(f.Context(), b.Handle, []container.InputFile{{Path: "d/secret"}, {Path: "l/new"}})
			_ = f.archiver.CopyOut(f.Context(), b.Handle, ".", &seen)
			_ = f.archiver.CopyOut(f.Context(), b.Handle, "d/secret", &seen)
		}
		equal(f, "a copy holds the host's file", strings.Contains(seen.String(), outside.Secret), false)
		b.wantNoTraceOf(outside)
	},

	"RootHasFewPowers": func(f *fixture) {
		b := f.create(f.spec())
		// CHOWN, DAC_OVERRIDE, FOWNER, FSETID, KILL, SETGID, SETUID, SETPCAP, NET_BIND_SERVICE, SYS_CHROOT and SETFCAP.
		b.want("grep -E '^Cap(Eff|Bnd)' /proc/self/status | cut -f2", "00000000800405fb\n00000000800405fb")
		b.want("find /dev -type b; cat /proc/kcore /proc/keys /proc/timer_list 2>/dev/null | wc -c", "0")
		if b.sh("grep ^Seccomp: /proc/self/status") == "Seccomp:\t2" {
			b.want("probe forbidden", "")
		}
	},
}

// wantNoTraceOf checks that nothing outside was changed, and that neither the sandbox nor its snapshot has any of it.
func (b box) wantNoTraceOf(outside testbed.Outside) {
	b.Helper()
	var stored bytes.Buffer
	for _, chain := range b.manifest(b.snapshot()).Chains() {
		b.check(snapshot.Merge(b.Context(), b.blobs, chain, &stored))
	}
	stored.WriteString(b.sh("find /work -type f -exec cat {} + 2>/dev/null || true"))
	equal(b.fixture, "the sandbox has the host's file", strings.Contains(stored.String(), outside.Secret), false)
	outside.Check(b.T)
}
