package engine

import (
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/jsonvalue"
	"github.com/belay-run/belay/internal/mask"
	"github.com/belay-run/belay/internal/workflow"
)

// secretSet is a workflow's secrets, by name.
type secretSet struct {
	real map[string]string
	// shown is what sandboxes get, which for a bound secret is its placeholder.
	shown map[string]string
	bound []container.BoundSecret
	// missing names those that are not set.
	missing []string
}

// secrets reads the values of a workflow's secrets. If
// some are not set, it fails, and the result has a stand-in for each of those.
func (e *Engine) secrets(wf *workflow.Workflow) (secretSet, error) {
	lookup := e.LookupEnv
	if lookup == nil {
		lookup = os.LookupEnv
	}
	s := secretSet{real: map[string]string{}, shown: map[string]string{}}
	for _, secret := range wf.Secrets {
		value, set := lookup(secret.Name)
		if !set {
			s.missing, value = append(s.missing, secret.Name), mask.Hidden
		}
		if s.real[secret.Name] = value; len(secret.Hosts) > 0 {
			// The same at every resume and in every fork, since a step may have saved it in a file.
			placeholder := "belay-placeholder-" + digest.FromString(secret.Name).Encoded()[:32]
			s.bound = append(s.bound, container.BoundSecret{Placeholder: placeholder, Value: value, Hosts: secret.Hosts})
			value = placeholder
		}
		s.shown[secret.Name] = value
	}
	if len(s.missing) > 0 {
		return s, invalid("the workflow's secrets come from the environment at each run and resume; set %s", strings.Join(s.missing, ", "))
	}
	return s, nil
}

func (s secretSet) mask() mask.Secrets { return mask.New(slices.Collect(maps.Values(s.real))...) }

// checkNotRecorded refuses to write a secret into a run's first record. Short
// values are let through, as they turn up in text by chance.
func checkNotRecorded(secrets map[string]string, started *runStarted) error {
	const shortest = 8
	for name, value := range secrets {
		if value = strings.TrimSpace(value); len(value) < shortest {
			continue
		}
		if strings.Contains(started.Workflow, value) {
			return invalid("the workflow's text holds the value of the secret %s, and would be recorded with it; take it out and use $%[1]s", name)
		}
		for input, data := range started.Inputs {
			found := false
			jsonvalue.Map(jsonvalue.Native(data), func(v any) any {
				text, _ := v.(string)
				found = found || strings.Contains(text, value)
				return v
			})
			if found {
				return invalid("the input %s holds the value of the secret %s, and inputs are recorded; use $%[2]s in the step instead", input, name)
			}
		}
	}
	return nil
}
