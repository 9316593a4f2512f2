package engine

import (
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/belay-run/belay/engine/workflow"
	"github.com/belay-run/belay/internal/jsonvalue"
	"github.com/belay-run/belay/internal/mask"
)

// secrets reads the values of a workflow's secrets.
func (e *Engine) secrets(wf *workflow.Workflow) (map[string]string, error) {
	lookup := e.LookupEnv
	if lookup == nil {
		lookup = os.LookupEnv
	}
	values := map[string]string{}
	var missing []string
	for _, name := range wf.Secrets {
		var set bool
		if values[name], set = lookup(name); !set {
			missing = append(missing, name)
		}
	}
	if len(missing) > 0 {
		return nil, invalid("the workflow's secrets come from the environment at each run and resume; set %s", strings.Join(missing, ", "))
	}
	return values, nil
}

func maskOf(secrets map[string]string) mask.Secrets {
	return mask.New(slices.Collect(maps.Values(secrets))...)
}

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
