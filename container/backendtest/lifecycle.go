package backendtest

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
)

var lifecycleCases = map[string]func(*fixture){
	"DestroyedHandleIsRefused": func(f *fixture) {
		b := f.create(f.spec())
		equal(f, "name", b.Name, "box")
		f.check(f.backend.Destroy(f.Context(), b.Handle))
		for _, h := range []container.Handle{b.Handle, {ID: "never-created"}} {
			f.wantErr(f.backend.Destroy(f.Context(), h), container.ErrUnknownHandle)
			chunks, results, err := f.backend.Exec(f.Context(), h, container.Cmd{Argv: []string{"false"}})
			f.wantErr(err, container.ErrUnknownHandle)
			if chunks != nil || results != nil {
				f.Error("Exec failed, and yet returned channels")
			}
			_, err = f.backend.Snapshot(f.Context(), h)
			f.wantErr(err, container.ErrUnknownHandle)
			_, err = f.backend.CaptureFiles(f.Context(), h, []string{"a"})
			f.wantErr(err, container.ErrUnknownHandle)
			f.wantErr(f.backend.CopyTo(f.Context(), h, []container.InputFile{{Path: "a"}}), container.ErrUnknownHandle)
		}
	},

	"BadSpecIsInvalid": func(f *fixture) {
		for mention, spoil := range map[string]func(*container.ContainerSpec){
			"image":    func(s *container.ContainerSpec) { s.Image = "" },
			"pinned":   func(s *container.ContainerSpec) { s.Image, s.PullIfAbsent = "localhost:1/app:latest", true },
			"absolute": func(s *container.ContainerSpec) { s.Workdir = "work" },
			"network":  func(s *container.ContainerSpec) { s.Network.Mode = "some" },
			"memory":   func(s *container.ContainerSpec) { s.Resources.MemoryBytes = 1 },
			"pattern":  func(s *container.ContainerSpec) { s.Snapshot.Exclude = []string{"/["} },
		} {
			spec := f.spec()
			spoil(&spec)
			_, err := f.backend.Create(f.Context(), spec)
			f.wantErr(err, container.ErrInvalid, mention)
		}
	},

	"DestroyEndsRunningCommands": func(f *fixture) {
		b := f.create(f.spec())
		chunks, results := b.start(f.Context(), container.Cmd{Argv: []string{"sleep", "999"}})
		f.check(f.backend.Destroy(f.Context(), b.Handle))
		f.wantErr(collect(chunks, results).Err, container.ErrUnknownHandle)
	},

	"MethodsMayOverlap": func(f *fixture) {
		b := f.create(f.spec())
		var workers sync.WaitGroup
		refs := make([]container.SnapshotRef, 4)
		for i := range refs {
			workers.Go(func() {
				f.sub(fmt.Sprint(i), func(f *fixture) {
					b, name := b.in(f), fmt.Sprint("file", i)
					b.write(name, name)
					equal(f, "echo", b.run("echo", name), name)
					refs[i] = b.snapshot()
					equal(f, name, b.read(name), name)
				})
			})
		}
		workers.Wait()
		equal(f, "file3", f.restore(refs[3]).read("file3"), "file3")
	},
}

var imageCases = map[string]func(*fixture){
	"MissingImage": func(f *fixture) {
		for _, image := range []string{"localhost:1/absent:1", "/no/such/image"} {
			spec := f.spec()
			spec.Image = image
			_, err := f.backend.Create(f.Context(), spec)
			f.wantErr(err, container.ErrImageNotFound, image)
		}
	},

	"ImageWhoseCommandExitsAtOnce": func(f *fixture) {
		b := f.create(f.specWith(v1.Config{Cmd: []string{"touch", "/tmp/ran"}}))
		b.want("until [ -e /tmp/ran ]; do sleep 0.01; done; sleep 0.2; echo alive", "alive")
	},

	"ImageWithoutTailOrSleep": func(f *fixture) {
		spec := f.spec()
		spec.Image = testbed.Layout(f, testbed.Image(f, v1.Config{}, testbed.Layer(f, testbed.BusyboxFiles(f, "sh"))))
		f.create(spec).want("echo alive", "alive")
	},

	"ImageWithoutShell": func(f *fixture) {
		spec := f.spec()
		spec.Image = testbed.Layout(f, testbed.Image(f, v1.Config{}, testbed.Layer(f, []testbed.File{f.probe})))
		b := f.create(spec)
		equal(f, "argv", b.run("probe", "echo", "alive"), "alive")
		_, _, err := f.backend.Exec(f.Context(), b.Handle, container.Cmd{Run: "true"})
		f.wantErr(err, container.ErrNoShell, "no sh")
		b.write("dir/file", "kept")
		equal(f, "file", f.restore(b.snapshot()).read("dir/file"), "kept")
	},

	"ReadyOnlyWhenHealthy": func(f *fixture) {
		b := f.create(f.specWith(v1.Config{
			Entrypoint:  []string{"sh", "-c", "echo start >> /tmp/starts; sleep 0.5; touch /dev/shm/up; exec sleep 999"},
			Healthcheck: &v1.HealthConfig{Test: []string{"CMD-SHELL", "test -e /dev/shm/up"}, Interval: time.Second, Retries: 60},
		}))
		b.want("ls /dev/shm; cat /tmp/starts", "up\nstart")
		// The entrypoint starts again, after the files are back.
		f.restore(b.snapshot()).want("ls /dev/shm; cat /tmp/starts", "up\nstart\nstart")
	},

	"NeverHealthy": func(f *fixture) {
		_, err := f.backend.Create(f.Context(), f.specWith(v1.Config{
			Entrypoint:  []string{"sh", "-c", "echo out of sorts; exec sleep 999"},
			Healthcheck: &v1.HealthConfig{Test: []string{"CMD", "sh", "-c", "echo poorly; exit 1"}, Interval: 500 * time.Millisecond, Retries: 2},
		}))
		f.wantErr(err, container.ErrNotReady, "poorly", "out of sorts")
	},

	"SettingsComeFromImageSpecAndCommand": func(f *fixture) {
		spec := f.specWith(v1.Config{User: "app", Env: []string{"A=image", "B=image", "C=image"}})
		spec.Env = map[string]string{"B": "spec", "C": "spec"}
		original := f.create(spec)
		for _, b := range []box{original, f.restore(original.snapshot())} {
			const script = `echo $A $B $C $(id -u) $HOME $PWD; id -G | grep -o 77 || true`
			want := map[bool]string{true: "image spec spec 1234 /home/app /work\n77", false: "image spec spec 0 /home/app /work"}[f.caps.Users]
			equal(f, "defaults", b.must(container.Cmd{Run: script}), want)
			cmd := container.Cmd{Run: script, Env: map[string]string{"C": "cmd"}, User: "0:0", Workdir: "/tmp"}
			equal(f, "overrides", b.must(cmd), "image spec cmd 0 /root /tmp")
		}
	},

	"Confined": func(f *fixture) {
		b := f.create(f.spec())
		b.want("grep NoNewPrivs /proc/self/status", "NoNewPrivs:\t1")
		b.want("grep -c . /proc/net/route", "1") // the heading alone
		for _, forbidden := range []string{"mount -t tmpfs none /tmp", "mknod /tmp/null c 1 3", "echo other > /proc/sys/kernel/hostname"} {
			if b.exec(container.Cmd{Run: forbidden}).ExitCode == 0 {
				f.Errorf("the sandbox was allowed to %s", forbidden)
			}
		}
		for name := range strings.Lines(b.sh("env | cut -d= -f1")) {
			if name = strings.TrimSpace(name); !slices.Contains([]string{"FROM_IMAGE", "HOME", "HOSTNAME", "PATH", "PWD", "SHLVL"}, name) {
				f.Errorf("the variable %s leaked into the sandbox", name)
			}
		}
	},
}
