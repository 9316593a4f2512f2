package backendtest

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"sync"
	"time"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
)

// noise returns what "probe noise" prints.
func noise(seed byte, size int64) io.Reader {
	return io.LimitReader(rand.NewChaCha8([32]byte{seed}), size)
}

func noiseString(seed byte, size int64) string {
	data, _ := io.ReadAll(noise(seed, size)) // cannot fail
	return string(data)
}

var execCases = map[string]func(*fixture){
	"Exec": func(f *fixture) {
		b := f.create(f.spec())
		f.sub("OneResultAfterTheChunks", func(f *fixture) {
			chunks, results := b.in(f).start(f.Context(), container.Cmd{Argv: []string{"echo", "hello"}})
			out := collect(chunks, results)
			equal(f, "chunks", out.stdout, "hello\n")
			equal(f, "result", string(out.Stdout), "hello\n")
			_, more := <-results
			equal(f, "a second result", more, false)
		})
		f.sub("FailureIsNotAnError", func(f *fixture) {
			equal(f, "exit code", b.in(f).exec(container.Cmd{Argv: []string{"false"}}).ExitCode, 1)
		})
		f.sub("MissingProgram", func(f *fixture) {
			out := b.in(f).exec(container.Cmd{Argv: []string{"no-such-program"}})
			equal(f, "exit code", out.ExitCode, 127)
			equal(f, "stderr names it", strings.Contains(out.stderr, "no-such-program"), true)
		})
		f.sub("BadCommand", func(f *fixture) {
			for _, cmd := range []container.Cmd{
				{}, {Run: "true", Argv: []string{"true"}}, {Argv: []string{"echo", "\x00"}},
				{Argv: []string{"false"}, Env: map[string]string{"A": strings.Repeat("a", 1<<20)}},
			} {
				_, _, err := f.backend.Exec(f.Context(), b.Handle, cmd)
				f.wantErr(err, container.ErrInvalid)
			}
		})
		f.sub("EnvIsText", func(f *fixture) {
			const value = "$(reboot) 'a' \"b\"\n-c"
			env := b.in(f).must(container.Cmd{Argv: []string{"env"}, Env: map[string]string{"V": value}})
			equal(f, "the value is in "+env, strings.Contains(env, "V="+value), true)
		})
		f.sub("NoStdinIsEmpty", func(f *fixture) { equal(f, "cat", b.in(f).run("cat"), "") })
		f.sub("BinaryStdinAndBoundedResult", func(f *fixture) {
			data := "\xff\xfe\x00\r\n\x10\x11" + noiseString(1, 3<<20)
			out := b.in(f).exec(container.Cmd{Argv: []string{"cat"}, Stdin: strings.NewReader(data)})
			equal(f, "chunks are the input", out.stdout == data, true)
			equal(f, "result is its start", string(out.Stdout) == data[:container.MaxResultStdout], true)
			equal(f, "truncated", out.StdoutTruncated, true)
		})
		f.sub("Cancel", func(f *fixture) {
			ctx, cancel := context.WithCancel(f.Context())
			chunks, results := b.in(f).start(ctx, container.Cmd{Argv: []string{"sleep", "999"}})
			cancel()
			out := collect(chunks, results)
			f.wantErr(out.Err, context.Canceled)
			equal(f, "exit code", out.ExitCode, -1)
			equal(f, "the next command", b.in(f).run("echo", "usable"), "usable")
		})
	},
}

// sleepers prints how many live processes are "sleep" with the given argument.
func sleepers(argument int) string {
	return fmt.Sprintf("ps -o args | grep -c '^sleep %d' || true", argument)
}

var processCases = map[string]func(*fixture){
	"Processes": func(f *fixture) {
		b := f.create(f.spec())
		f.sub("StreamsAreSeparateAndLive", func(f *fixture) {
			input, feed := io.Pipe()
			defer feed.Close()
			chunks, results := b.in(f).start(f.Context(), container.Cmd{Run: "echo first; read x; echo $x >&2", Stdin: input})
			equal(f, "before the command ends", string((<-chunks).Data), "first\n")
			_, err := io.WriteString(feed, "second\n")
			f.check(err)
			equal(f, "stderr", collect(chunks, results).stderr, "second\n")
		})
		f.sub("BackgroundProcessesLiveOn", func(f *fixture) {
			b.in(f).sh("sleep 901 &")
			b.in(f).sh("sleep 901 &")
			b.in(f).want(sleepers(901), "2")
		})
		f.sub("CancelKillsTheWholeTree", func(f *fixture) {
			b := b.in(f)
			b.sh("sleep 902 >/dev/null 2>&1 &")
			ctx, cancel := context.WithCancel(f.Context())
			chunks, results := b.start(ctx, container.Cmd{Run: `
				(trap 'touch /tmp/term; exit' TERM; touch /tmp/armed; while :; do sleep 0.01; done) &
				until [ -e /tmp/armed ]; do sleep 0.01; done
				trap '' TERM
				(env -i setsid sleep 903 &)
				sleep 903 &
				echo ready; wait`})
			<-chunks
			cancel()
			f.wantErr(collect(chunks, results).Err, context.Canceled)
			b.want(sleepers(903), "0")
			b.want("ls /tmp/term", "/tmp/term")
			b.want(sleepers(902), "1")
		})
		f.sub("TimeoutWithOutputUnread", func(f *fixture) {
			ctx, cancel := context.WithTimeout(f.Context(), time.Second)
			defer cancel()
			chunks, results, err := f.backend.Exec(ctx, b.Handle, container.Cmd{Run: "sleep 904 & yes"})
			if err == nil {
				err = (<-results).Err
				collect(chunks, results)
			}
			f.wantErr(err, context.DeadlineExceeded)
			b.in(f).want(sleepers(904), "0")
		})
		f.sub("OrphansAreReaped", func(f *fixture) {
			b.in(f).want(`(sleep 0.1 & echo $! > /tmp/orphan)
				for i in $(seq 500); do [ -e /proc/$(cat /tmp/orphan) ] || exit 0; sleep 0.02; done; echo zombie`, "")
		})
		f.sub("SignalsAreReportedAndNotIgnored", func(f *fixture) {
			equal(f, "exit code", b.in(f).exec(container.Cmd{Run: "kill -TERM $$; sleep 5"}).ExitCode, 128+15)
		})
	},

	"ExitCodeUnderLoad": func(f *fixture) {
		b := f.create(f.spec())
		var workers sync.WaitGroup
		for range 10 {
			workers.Go(func() {
				for range testbed.Sized(3, 50) {
					chunks, results, err := f.backend.Exec(f.Context(), b.Handle, container.Cmd{Run: "exit 42"})
					if err != nil {
						f.Error(err)
					} else if out := collect(chunks, results); out.ExitCode != 42 {
						f.Errorf("got exit code %d (%v), want 42", out.ExitCode, out.Err)
					}
				}
			})
		}
		workers.Wait()
	},

	"GibibyteToASlowReader": func(f *fixture) {
		size := testbed.Sized(32<<20, 1<<30)
		chunks, results := f.create(f.spec()).start(f.Context(), container.Cmd{
			Run: fmt.Sprintf("probe noise 1 1048576 > block; for i in $(seq %d); do cat block; done", size>>20),
		})
		got, want, block := sha256.New(), sha256.New(), []byte(noiseString('1', 1<<20))
		for range size >> 20 {
			want.Write(block)
		}
		// The last stalls are while the command exits, with its output still on the way.
		stalls, total := []int{size / 2, size - 3<<20, size - 2<<20, size - 1<<20}, 0
		for chunk := range chunks {
			got.Write(chunk.Data)
			if total += len(chunk.Data); len(stalls) > 0 && total > stalls[0] {
				stalls = stalls[1:]
				time.Sleep(2500 * time.Millisecond)
			}
		}
		f.check((<-results).Err)
		equal(f, "bytes", total, size)
		equal(f, "digest", fmt.Sprintf("%x", got.Sum(nil)), fmt.Sprintf("%x", want.Sum(nil)))
	},

	"Limits": func(f *fixture) {
		f.needs(f.caps.Limits, "Limits")
		spec := f.spec()
		spec.Resources = container.Resources{MemoryBytes: 64 << 20, CPUs: 0.5, Pids: 100}
		b := f.restore(f.create(spec).snapshot())
		out := b.exec(container.Cmd{Argv: []string{"probe", "hog"}})
		equal(f, "exit code", out.ExitCode, 137)
		equal(f, "out of memory", out.OOMKilled, true)
		out = b.exec(container.Cmd{Run: "kill -KILL $$"})
		equal(f, "exit code", out.ExitCode, 137)
		equal(f, "a plain kill is out of memory", out.OOMKilled, false)
		b.want("cd /sys/fs/cgroup; cat pids.max 2>/dev/null || cat pids/pids.max", "100")
		// The inner shell gives up at its first refused fork. The outer one has to fork no more.
		b.want(`sh -c 'for i in $(seq 200); do sleep 905 & echo $! >> /tmp/pids; done' >/dev/null 2>&1 || echo refused
			n=0; while read pid; do kill $pid; n=$((n+1)); done < /tmp/pids; [ $n -gt 50 ]; [ $n -lt 100 ]`, "refused")
		b.want("cd /sys/fs/cgroup; cut -d' ' -f1 cpu.max 2>/dev/null || cat cpu/cpu.cfs_quota_us", "50000")
	},

	"ABusyCommandIsThrottled": func(f *fixture) {
		f.needs(f.caps.Limits, "Limits")
		spec := f.spec()
		// The kernel throttles only what would get more than its limit, and a busy machine has little to give.
		spec.Resources.CPUs = 0.05
		f.restore(f.create(spec).snapshot()).sh(`cd /sys/fs/cgroup; [ -e cpu.stat ] || cd cpu
			timeout 60 sh -c 'before=$(grep nr_throttled cpu.stat); while grep -qx "$before" cpu.stat; do :; done; grep -q "^nr_throttled [1-9]" cpu.stat'`)
	},
}
