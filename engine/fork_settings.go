package engine

import (
	"bytes"
	"encoding/json"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/belay-run/belay/internal/workflow"
	"github.com/belay-run/belay/state"
)

// A fork's settings come from three places. What is given for the fork comes first, then what its
// workflow says otherwise than the parent's did, and then what the parent had.

// forkOptions returns the options of a fork of parent, whose workflow was old and is to be wf.
func (e *Engine) forkOptions(parent *Run, old, wf *workflow.Workflow, given Options) Options {
	kept := parent.options
	// displaced has the parent's options that flags set, and that the new workflow overrules.
	var displaced Options
	kept.Budget.USD, displaced.Budget.USD = limitOfFork(kept.Budget.USD, old.Budget.USD, wf.Budget.USD)
	kept.Budget.Tokens, displaced.Budget.Tokens = limitOfFork(kept.Budget.Tokens, old.Budget.Tokens, wf.Budget.Tokens)
	if hasNewSnapshotCap(old, wf) {
		displaced.MaxSnapshotBytes = kept.MaxSnapshotBytes
		kept.MaxSnapshotBytes = 0
	}
	opts := given.over(kept)
	if flags := opts.changesTo(opts.over(displaced)); flags != "" {
		message := "the fork takes its limit from " + wf.File + ", in place of the parent's " + flags
		e.observe(Event{Kind: EventWarning, Run: parent.ID, Message: message})
	}
	return opts
}

// limitOfFork takes the limit that a parent had, and those of the old and the new workflow. It returns
// the parent's as kept or as displaced, or as neither if it was only the old workflow's.
func limitOfFork[T int64 | float64](had, old, now T) (kept, displaced T) {
	switch {
	case now == old:
		return had, 0
	case had == old:
		return 0, 0
	case now == 0:
		return had, 0
	}
	return 0, had
}

func hasNewSnapshotCap(old, wf *workflow.Workflow) bool {
	for _, now := range wf.Sandboxes {
		limit, before := now.Spec.Snapshot.MaxBytes, old.Sandbox(now.Name)
		if limit != 0 && (before == nil || before.Spec.Snapshot.MaxBytes != limit) {
			return true
		}
	}
	return false
}

// keptInputs returns a parent's inputs, without those that were at a default which the new workflow changes.
func keptInputs(parent *Run, old, wf *workflow.Workflow) map[string]json.RawMessage {
	oldDefaults := map[string]json.RawMessage{}
	for _, input := range old.Inputs {
		oldDefaults[input.Name] = input.Default
	}
	inputs := maps.Clone(parent.Inputs)
	for _, input := range wf.Inputs {
		if input.Default != nil && bytes.Equal(inputs[input.Name], oldDefaults[input.Name]) {
			delete(inputs, input.Name)
		}
	}
	return inputs
}

// checkKeptImages refuses inputs, or a lab, that would give another image to a sandbox whose image a fork inherits.
func checkKeptImages(parent *Run, inherited []state.Record, old, wf *workflow.Workflow, given map[string]string) error {
	inputs, err := wf.Bind(given)
	if err != nil {
		return err
	}
	for i := range inherited {
		data, err := decodeRecord(&inherited[i])
		if err != nil {
			return err
		}
		pinned, ok := data.(*imagePinned)
		if !ok {
			continue
		}
		before, now := old.Sandbox(pinned.Sandbox), wf.Sandbox(pinned.Sandbox)
		if before == nil || now == nil {
			continue
		}
		if !reflect.DeepEqual(before.Spec.Compose, now.Spec.Compose) {
			return invalid("the fork keeps the files of sandbox %s, so it cannot have other compose settings; "+
				"fork from before its first step", now.Name)
		}
		if before.Image == nil || now.Image == nil {
			continue
		}
		was, err := before.Image.Render(inputScope(parent.Inputs))
		if err != nil {
			return err
		}
		wanted, err := now.Image.Render(inputScope(inputs))
		if err != nil {
			return err
		}
		if wanted != was {
			return invalid("the fork keeps the files of sandbox %s, so its inputs cannot give it another image, %s; "+
				"fork from before its first step", now.Name, wanted)
		}
	}
	return nil
}

// checkKeptSandbox refuses the changes that could have no effect on a sandbox whose files a fork keeps.
func checkKeptSandbox(old, now *workflow.Sandbox) error {
	const refusal = "the fork keeps the files of sandbox %s, so it cannot %s"
	if !sameImage(old, now) {
		return invalid(refusal, old.Name, "have another image; fork from before its first step")
	}
	if !sameSetup(old.Setup, now.Setup) {
		return invalid(refusal, old.Name, "have another setup; fork from its first step")
	}
	if removed := removedSettings(old, now); len(removed) > 0 {
		return invalid(refusal, old.Name, "lose "+strings.Join(removed, ", ")+"; set the value that you want, or fork from its first step")
	}
	return nil
}

// removedSettings lists the keys that would go back to the image's value, which a snapshot no longer has.
func removedSettings(old, now *workflow.Sandbox) (keys []string) {
	note := func(key string, removed bool) {
		if removed {
			keys = append(keys, key)
		}
	}
	note("user", old.Spec.User != "" && now.Spec.User == "")
	note("workdir", old.Spec.Workdir != "" && now.Spec.Workdir == "")
	note("entrypoint", old.Spec.Entrypoint != nil && now.Spec.Entrypoint == nil)
	note("command", old.Spec.Cmd != nil && now.Spec.Cmd == nil && now.Spec.Entrypoint == nil)
	for _, name := range slices.Sorted(maps.Keys(old.Env)) {
		note("env."+name, now.Env[name] == nil)
	}
	return keys
}
