package procs

import (
	"bytes"
	"os"
	"strconv"
	"strings"
)

// Describe returns those of the processes that are alive.
func (t Table) Describe(pids []string) []Process {
	var found []Process
	for _, pid := range pids {
		p, alive := t.status(pid)
		if !alive {
			continue
		}
		cmdline, _ := t.read(pid, "cmdline") // a process that is exiting has none
		program, rest, _ := strings.Cut(string(cmdline[:min(len(cmdline), 256)]), "\x00")
		p.Program = program
		p.Verb, _, _ = strings.Cut(rest, "\x00")
		p.Tagged = t.tagOf(pid) != 0
		found = append(found, p)
	}
	return found
}

// Beside lists the live processes that share the mount namespace of one. That
// leaves out other containers in the same PID namespace.
func (t Table) Beside(pid string) ([]Process, error) {
	namespace, err := os.Readlink(string(t) + "/" + pid + "/ns/mnt")
	if err != nil {
		return nil, err
	}
	pids, err := t.InNamespace(namespace)
	if err != nil {
		return nil, err
	}
	return t.Describe(pids), nil
}

// status returns a process's ID, parent and name, unless it has exited.
func (t Table) status(pid string) (p Process, alive bool) {
	stat, _ := t.read(pid, "stat")
	start, end := bytes.IndexByte(stat, '('), bytes.LastIndexByte(stat, ')')
	if start < 0 || end < start {
		return p, false
	}
	// After the name come the state, the parent and, 18th, the number of threads.
	fields := strings.Fields(string(stat[end+1:]))
	if len(fields) < 18 || fields[0] == "Z" && fields[17] == "1" {
		return p, false
	}
	p.ID, _ = strconv.Atoi(pid)
	p.Parent, _ = strconv.Atoi(fields[1])
	p.Name = string(stat[start+1 : end])
	return p, true
}

// tagOf returns a process's tag, or zero if it has none.
func (t Table) tagOf(pid string) Tag {
	limits, _ := t.read(pid, "limits")
	_, line, _ := bytes.Cut(limits, []byte("Max file locks"))
	soft, _, _ := bytes.Cut(bytes.TrimSpace(line), []byte(" "))
	tag, _ := strconv.ParseUint(string(soft), 10, 64) // "unlimited" is no tag
	return Tag(tag)
}
