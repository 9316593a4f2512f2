package procs

import (
	"bytes"
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// AllButInit lists the processes other than PID 1.
func (t Table) AllButInit() ([]string, error) {
	pids, err := t.pids()
	return slices.DeleteFunc(pids, func(pid string) bool { return pid == "1" }), err
}

// InNamespace lists the processes whose mount namespace is the one that /proc/PID/ns/mnt names so.
func (t Table) InNamespace(name string) ([]string, error) {
	pids, err := t.pids()
	return slices.DeleteFunc(pids, func(pid string) bool {
		theirs, _ := os.Readlink(string(t) + "/" + pid + "/ns/mnt") // fails for one that is gone, or a stranger's
		return theirs != name
	}), err
}

// Stop stops all that list returns with SIGSTOP, for where there is no freezer.
// resume continues those that had not been stopped before, and is to be called even after an error.
func (t Table) Stop(ctx context.Context, list func() ([]string, error)) (resume func(), err error) {
	var stopped []string
	resume = func() { t.Signal(stopped, unix.SIGCONT) }
	// One quiet pass could miss the child of a process that has since exited.
	for start, quiet := time.Now(), 0; quiet < 2; {
		waited := time.Since(start)
		if waited > 10*time.Second {
			return resume, errors.New("its processes keep continuing each other")
		}
		pids, err := list()
		if err = errors.Join(err, ctx.Err()); err != nil {
			return resume, err
		}
		// A parent in vfork waits uninterruptibly for a child that is now stopped.
		still := "TtZX"
		if waited > time.Second {
			still += "D"
		}
		if pids = slices.DeleteFunc(pids, func(pid string) bool { return t.allThreadsIn(pid, still) }); len(pids) == 0 {
			quiet++
			continue
		}
		t.Signal(pids, unix.SIGSTOP)
		quiet, stopped = 0, slices.Compact(slices.Sorted(slices.Values(append(stopped, pids...))))
		time.Sleep(200 * time.Microsecond)
	}
	return resume, nil
}

func (t Table) allThreadsIn(pid, states string) bool {
	threads, _ := os.ReadDir(string(t) + "/" + pid + "/task") // a process that has gone has none
	return !slices.ContainsFunc(threads, func(thread os.DirEntry) bool {
		stat, _ := t.read(pid, "task/"+thread.Name()+"/stat")
		fields := bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:])
		return len(fields) > 0 && !bytes.ContainsAny(fields[0], states)
	})
}
