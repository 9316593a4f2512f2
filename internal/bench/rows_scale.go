package main

import (
	"fmt"
	"io"
	"time"

	"golang.org/x/sys/unix"
)

// scaleRows show how costs grow with the job.
var scaleRows = []row{
	{"Snapshot after the edit, by size of workspace", 9, func(l *lab) (contenders []contender) {
		for _, copies := range []int{1, 10} {
			b := l.site(onLocal).create().withTree()
			b.sh(fmt.Sprintf("for i in $(seq 2 %d); do mkdir /tmp/$i; cp -a . /tmp/$i; done", copies))
			b.snapshot()
			contenders = append(contenders, contender{fmt.Sprintf("%s, %d × the tree", onLocal, copies), func(m *meter) {
				b.sh(edit)
				unix.Sync()
				b.timeSnapshot(m)
			}})
		}
		return contenders
	}},

	{"Snapshot after 4 KiB changed in a 1 GiB file", 3, func(l *lab) []contender {
		const fill, poke = "head -c 1024m /dev/urandom > f", "dd if=/dev/urandom of=f bs=4k count=1 seek=100000 conv=notrunc status=none"
		b, p := l.site(onLocal).create(), l.startPeer(l.peerImage())
		b.sh(fill)
		b.snapshot()
		p.sh(fill)
		return []contender{
			{onLocal, func(m *meter) { b.sh(poke); b.timeSnapshot(m) }},
			{"`docker commit`", func(m *meter) { p.sh(poke); p.timeCommit(m, nothing) }},
		}
	}},

	{"Restore, by deletions from the image", 5, func(l *lab) (contenders []contender) {
		l.host(nil, "mkdir root/many; (cd root/many; seq 1000 | xargs touch); tar -cf image.tar -C root .")
		s := l.site(onDocker)
		for _, deleted := range []int{0, 1000} {
			ref := s.saved(func(b box) { b.sh(fmt.Sprintf("touch f; cd /many; rm -f $(seq %d)", deleted)) })
			contenders = append(contenders, contender{fmt.Sprintf("%s, %d", onDocker, deleted), func(m *meter) {
				var b box
				m.time(func() { b = s.restore(ref) })
				verify(b.sh("ls /many | wc -l"), fmt.Sprint(1000-deleted))
				b.destroy()
			}})
		}
		return contenders
	}},

	{"A run of small steps, for each step", 1, func(l *lab) []contender {
		return bySteps(l, func(m *meter, s *site, steps int) {
			m.growing(s.store.Dir(), func() { m.ours(func() { s.runUntilApproval(steps) }) })
			m.took, m.stored = m.took/time.Duration(steps), m.stored/int64(steps)
		})
	}},

	{"Resume, to the end of one more step", 1, func(l *lab) []contender {
		return bySteps(l, func(m *meter, s *site, steps int) {
			s.runUntilApproval(steps)
			m.ours(s.finishRun)
		})
	}},

	{"Forks alive at once, for each fork", 3, func(l *lab) (contenders []contender) {
		s := l.site(onLocal)
		ref := s.saved(func(b box) { b.withTree() })
		s.restore(ref).destroy()
		for _, n := range []int{10, 100} {
			contenders = append(contenders, contender{fmt.Sprintf("%s, %d", onLocal, n), func(m *meter) {
				forks, before := make([]box, n), machineMemory()
				m.time(func() {
					for i := range forks {
						forks[i] = s.restore(ref)
						forks[i].run(io.Discard, "test", "-f", "fmt/print.go")
					}
				})
				m.took, m.peak = m.took/time.Duration(n), max(0, machineMemory()-before)/int64(n)
				for _, b := range forks {
					b.destroy()
				}
			}})
		}
		return contenders
	}},
}

// machineMemory is what all processes, and the kernel for them, hold and cannot give back.
func machineMemory() (bytes int64) {
	for _, field := range []string{"AnonPages:", "SUnreclaim:", "KernelStack:", "PageTables:"} {
		bytes += memoryField("/proc/meminfo", "\n"+field)
	}
	return bytes
}

func bySteps(l *lab, run func(m *meter, s *site, steps int)) (contenders []contender) {
	for _, steps := range []int{100, 1000} {
		contenders = append(contenders, contender{fmt.Sprintf("%s, %d steps", onLocal, steps), func(m *meter) { run(m, l.site(onLocal), steps) }})
	}
	return contenders
}
