package engine

import (
	"context"
	"fmt"
	"path"
	"slices"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fstree"
)

// maxUnsavedProcesses is how many names of processes one step records.
const maxUnsavedProcesses = 10

// unsaved is what a sandbox had at the end of a step, and a restore of the step's snapshot does not bring back.
type unsaved struct {
	// Processes names the programs that ran in the background, other than the entrypoint and the services.
	Processes []string `json:"processes,omitempty"`
	// Paths are some that snapshot.exclude left out.
	Paths []string `json:"paths,omitempty"`

	// sequence is the ID of what holds that step, or "." at the top.
	sequence string
}

// noteUnsaved takes in what a committed step found. A check or a branch that changes no file ends with the
// snapshot that it was restored from, and its finding nothing says nothing of the sandbox that took the snapshot.
func (r *Run) noteUnsaved(step string, ref container.SnapshotRef, found *unsaved) {
	sequence := path.Dir(step)
	if found != nil {
		found.sequence = sequence
		r.unsaved[ref] = found
		return
	}
	if earlier := r.unsaved[ref]; earlier != nil && fstree.Within(earlier.sequence, sequence) {
		delete(r.unsaved, ref)
	}
}

// processIDs is a set of a sandbox's processes.
type processIDs map[int]bool

// survey asks the backend what a restore would lose. It is only for warnings, so a backend that cannot tell reports nothing.
func (x *execution) survey(ctx context.Context, h container.Handle) container.Survey {
	surveyor, ok := x.backend.(container.Surveyor)
	if !ok {
		return container.Survey{}
	}
	found, err := surveyor.Survey(ctx, h)
	if err != nil {
		return container.Survey{}
	}
	return found
}

func (x *execution) processesNow(ctx context.Context, h container.Handle) processIDs {
	now := processIDs{}
	for _, process := range x.survey(ctx, h).Processes {
		now[process.ID] = true
	}
	return now
}

// declareEntrypoint takes what runs before the first step in a container to be what each restore starts by itself.
func (a *attempt) declareEntrypoint(ctx context.Context) {
	if a.live.declared[a.handle.Service] == nil && !a.live.NoSnapshots {
		a.live.declared[a.handle.Service] = a.processesNow(ctx, a.handle)
	}
}

// declareSince takes the processes that are new to be those of the service that has just started.
func (a *attempt) declareSince(ctx context.Context, h container.Handle, before processIDs) {
	declared := a.live.declared[h.Service]
	if declared == nil {
		return // declareEntrypoint will find them
	}
	for id := range a.processesNow(ctx, h) {
		if !before[id] {
			declared[id] = true
		}
	}
}

// findUnsaved returns what the snapshot that was just taken lacks, or nil.
func (x *execution) findUnsaved(ctx context.Context, h container.Handle, declared processIDs) *unsaved {
	found := x.survey(ctx, h)
	var lost unsaved
	for _, name := range undeclared(found.Processes, declared) {
		lost.Processes = append(lost.Processes, x.mask.String(name))
	}
	for _, p := range found.Excluded {
		lost.Paths = append(lost.Paths, x.mask.String(p))
	}
	if lost.Processes == nil && lost.Paths == nil {
		return nil
	}
	return &lost
}

// undeclared names the processes at the top of each tree that has no declared process at its top.
func undeclared(processes []container.Process, declared processIDs) (names []string) {
	for _, process := range processes {
		if process.Parent == 0 && !declared[process.ID] {
			names = append(names, process.Name)
		}
	}
	slices.Sort(names)
	names = slices.Compact(names)
	return names[:min(len(names), maxUnsavedProcesses)]
}

// warnOfUnsaved says what a restore of a snapshot drops.
func (x *execution) warnOfUnsaved(sandbox string, ref container.SnapshotRef) {
	x.mu.Lock()
	lost := x.run.unsaved[ref]
	x.mu.Unlock()
	x.warnOfLoss(sandbox, lost)
}

// warnOfLoss mentions each thing once, however many restores drop it.
func (x *execution) warnOfLoss(sandbox string, lost *unsaved) {
	for _, message := range lost.warnings(sandbox) {
		if _, given := x.warned.LoadOrStore(message, true); !given {
			x.warn("%s", message)
		}
	}
}

func (u *unsaved) warnings(sandbox string) (messages []string) {
	if u == nil {
		return nil
	}
	for _, name := range u.Processes {
		messages = append(messages, fmt.Sprintf("sandbox %s is restored without the background process %q, as snapshots hold only files; "+
			"if later steps need it, start it in a service step", sandbox, name))
	}
	for _, p := range u.Paths {
		messages = append(messages, fmt.Sprintf("sandbox %s is restored without what was written to %q, which snapshot.exclude leaves out; "+
			"if later steps need it, take it off that list", sandbox, p))
	}
	return messages
}
