package procs

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// Adopt tags this process, and so the children that it starts from now on.
func (t Tag) Adopt() error {
	var limit unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_LOCKS, &limit); err != nil {
		return err
	}
	limit.Cur = min(uint64(t), limit.Max)
	return unix.Setrlimit(unix.RLIMIT_LOCKS, &limit)
}

// Table is the path of a sandbox's /proc. The caller's PID namespace must be
// the sandbox's, or one above it.
type Table string

func (t Table) pids() ([]string, error) {
	entries, err := os.ReadDir(string(t))
	var pids []string
	for _, e := range entries {
		if name := e.Name(); name[0] >= '1' && name[0] <= '9' {
			pids = append(pids, name)
		}
	}
	return pids, err
}

// read returns a process's file, or nothing if the process has gone.
func (t Table) read(pid, name string) ([]byte, error) {
	data, err := os.ReadFile(string(t) + "/" + pid + "/" + name)
	if errors.Is(err, os.ErrNotExist) || errors.Is(err, unix.ESRCH) {
		return nil, nil
	}
	return data, err
}

// Kill sends SIGTERM to the processes with the tag and to their descendants,
// and SIGKILL to those still there after grace. It returns when none is left.
func (t Table) Kill(tag Tag, grace time.Duration) error {
	start := time.Now()
	for round := 0; ; round++ {
		pids, err := t.tagged(tag)
		if err != nil || len(pids) == 0 {
			return err
		}
		switch waited := time.Since(start); {
		case waited > grace+10*time.Second:
			return fmt.Errorf("%d processes outlived SIGKILL", len(pids))
		case round == 0:
			t.Signal(pids, unix.SIGTERM)
		case waited > grace:
			t.Signal(pids, unix.SIGKILL)
		}
		time.Sleep(5 * time.Millisecond)
	}
}

// Signal sends a signal to those of the processes that are still there.
func (t Table) Signal(pids []string, sig unix.Signal) {
	for _, pid := range pids {
		// A process's directory serves as a pidfd, whatever its number is out here.
		if dir, err := os.Open(string(t) + "/" + pid); err == nil {
			_ = unix.PidfdSendSignal(int(dir.Fd()), sig, nil, 0) // it may have exited
			_ = dir.Close()
		}
	}
}

// tagged includes descendants, since su and sudo reset limits.
func (t Table) tagged(tag Tag) ([]string, error) {
	pids, err := t.pids()
	if err != nil {
		return nil, err
	}
	var found []string
	children := map[string][]string{}
	for _, pid := range pids {
		p, alive := t.status(pid)
		if pid == "1" || !alive {
			continue
		}
		if tag != 0 && t.tagOf(pid) == tag {
			found = append(found, pid)
		} else {
			parent := strconv.Itoa(p.Parent)
			children[parent] = append(children[parent], pid)
		}
	}
	for i := 0; i < len(found); i++ {
		found = append(found, children[found[i]]...)
	}
	return found, nil
}

// OnlyInit reports whether PID 1 is known to be the one process.
func (t Table) OnlyInit() bool {
	pids, err := t.pids()
	return err == nil && len(pids) == 1 && pids[0] == "1"
}

// Mapped returns a test for the files that processes have mapped as shared.
// Writes through such a mapping do not always move a file's times. It matches
// by path or by inode, as overlayfs may report either of two inode numbers.
func (t Table) Mapped() (func(p string, inode uint64) bool, error) {
	pids, err := t.pids()
	if err != nil {
		return nil, err
	}
	paths, inodes := map[string]bool{}, map[uint64]bool{}
	for _, pid := range pids {
		maps, err := t.read(pid, "maps")
		if err != nil && pid != "1" {
			return nil, err
		}
		for line := range strings.Lines(string(maps)) {
			fields := strings.SplitN(line, " ", 6) // address, permissions, offset, device, inode, path
			if len(fields) < 6 || !strings.HasSuffix(fields[1], "s") {
				continue
			}
			inode, _ := strconv.ParseUint(fields[4], 10, 64)
			inodes[inode] = true
			p := strings.TrimSuffix(strings.TrimLeft(fields[5], " "), "\n")
			paths[strings.ReplaceAll(strings.TrimPrefix(p, "/"), `\012`, "\n")] = true
		}
	}
	return func(p string, inode uint64) bool { return inodes[inode] || paths[p] }, nil
}
