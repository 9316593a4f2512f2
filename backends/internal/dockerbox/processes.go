package dockerbox

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	dockercontainer "github.com/docker/docker/api/types/container"

	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/guest"
	"github.com/belay-run/belay/internal/procs"
)

// Processes implements sandbox.Machine. A command that has only just been
// started is still one of belay's own processes, so it waits a moment for those.
func (m *Machine) Processes(ctx context.Context) ([]procs.Process, error) {
	for pause := 2 * time.Millisecond; ; pause *= 2 {
		all, err := m.processes(ctx)
		if err != nil {
			return nil, err
		}
		if !anyStarting(all) || pause > time.Second {
			return slices.DeleteFunc(all, isScaffolding), nil
		}
		if err := ctxio.Sleep(ctx, pause); err != nil {
			return nil, err
		}
	}
}

// isScaffolding reports whether belay or Docker started a process for their own ends.
func isScaffolding(p procs.Process) bool {
	own := []string{guest.Path, guest.LaunchPath, "belay-init", "/sbin/docker-init"}
	return slices.Contains(own, p.Program) || isRuntimeInit(p)
}

// isRuntimeInit reports whether p is the runtime's own, and about to become a command.
func isRuntimeInit(p procs.Process) bool {
	return strings.HasPrefix(p.Name, "runc:[") || path.Base(p.Program) == "runc" && p.Verb == "init" ||
		p.Program == guest.LaunchPath && p.Verb == "launch"
}

// anyStarting reports whether a command has been asked for that has no process of its own yet.
func anyStarting(all []procs.Process) bool {
	return slices.ContainsFunc(all, func(p procs.Process) bool {
		if p.Program != guest.Path || p.Verb != "relay" {
			return isRuntimeInit(p)
		}
		return !slices.ContainsFunc(all, func(child procs.Process) bool {
			return child.Parent == p.ID && !isScaffolding(child)
		})
	})
}

func (s *sidecar) processes(ctx context.Context) (all []procs.Process, err error) {
	err = s.with(ctx, func(c *guest.Sidecar) error {
		all, err = c.Processes(ctx)
		return err
	})
	return all, err
}

func (a *archiveAPI) processes(ctx context.Context) ([]procs.Process, error) {
	m := a.m
	if m.OwnKernel && m.HasInit {
		return a.processesFromInside(ctx)
	}
	top, err := m.daemon.Client.ContainerTop(ctx, m.ID, nil)
	if err != nil {
		return nil, m.daemon.Classify("ask the daemon", err)
	}
	return parseTop(top)
}

// maxListingBytes bounds what a sandbox may say about its processes.
const maxListingBytes = 16 << 20

func (a *archiveAPI) processesFromInside(ctx context.Context) ([]procs.Process, error) {
	options := dockercontainer.ExecOptions{Cmd: []string{guest.Path, "processes"}, User: "0:0", WorkingDir: "/"}
	s, err := a.m.daemon.openStream(ctx, a.m.ID, options)
	if err != nil {
		return nil, err
	}
	stopWatching := s.watch()
	defer stopWatching()
	stopCancelling := context.AfterFunc(ctx, s.close)
	defer stopCancelling()
	var all []procs.Process
	err = json.NewDecoder(io.LimitReader(s.in, maxListingBytes)).Decode(&all)
	s.close()
	if err != nil {
		return nil, s.explain(err)
	}
	return all, nil
}

// parseTop reads what the daemon made of "ps -ef", the one form that all daemons offer.
func parseTop(top dockercontainer.TopResponse) ([]procs.Process, error) {
	pid := slices.Index(top.Titles, "PID")
	parent := slices.Index(top.Titles, "PPID")
	command := len(top.Titles) - 1
	if pid < 0 || parent < 0 {
		return nil, fmt.Errorf("the daemon's list of processes has the columns %q, and lacks PID or PPID", top.Titles)
	}
	var all []procs.Process
	for _, row := range top.Processes {
		if len(row) != len(top.Titles) || strings.HasSuffix(row[command], "<defunct>") {
			continue
		}
		var p procs.Process
		var rest string
		p.ID, _ = strconv.Atoi(row[pid])
		p.Parent, _ = strconv.Atoi(row[parent])
		p.Program, rest, _ = strings.Cut(row[command], " ")
		p.Verb, _, _ = strings.Cut(rest, " ")
		// ps puts the name in brackets if there are no arguments, and a login shell's starts with a dash.
		p.Name = path.Base(strings.Trim(p.Program, "[]-"))
		all = append(all, p)
	}
	return all, nil
}
