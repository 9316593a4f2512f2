package engine

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"path"
	"strconv"
	"strings"

	"github.com/belay-run/belay/internal/jsonvalue"
	"github.com/belay-run/belay/internal/workflow"
)

// attemptOutput is the output of one of a gate's attempts, and of the gate itself.
type attemptOutput struct {
	Attempts int                        `json:"attempts"`
	Steps    map[string]json.RawMessage `json:"steps"`
	Feedback string                     `json:"feedback,omitempty"`
}

func (b *branch) runGate(ctx context.Context, id string, gate *workflow.Gate) (*stepEnded, error) {
	b.scope.Gate = workflow.GateState{}
	for n := 1; ; n++ {
		attemptID := path.Join(id, strconv.Itoa(n))
		b.scope.Gate.Attempt = n
		err := b.composite(ctx, &stepStarted{Step: attemptID, Kind: KindAttempt}, func() (*stepEnded, error) { return b.nested().tryGate(ctx, attemptID, gate) })
		if err != nil {
			return nil, err
		}
		attempt := b.step(attemptID)
		if attempt.Status == Succeeded {
			b.adopt(&attempt)
			ended := b.ending(id, Succeeded)
			ended.Output = attempt.Output
			return ended, nil
		}
		// A gate that ran out of attempts gets as many again when the run is resumed.
		if n%gate.Attempts == 0 && !b.ranOutAfter(id, &attempt) {
			return nil, stepError(id, &rejection{error: fmt.Errorf("no attempt of %d passed its check; the last: %s", n, attempt.lastAttempt().Error)})
		}
		var output attemptOutput
		if err := json.Unmarshal(attempt.Output, &output); err != nil {
			return nil, err
		}
		if b.scope.Gate.Feedback = output.Feedback; !gate.Reset {
			b.adopt(&attempt)
		}
	}
}

// ranOutAfter reports whether the gate has failed since one of its attempts began.
func (b *branch) ranOutAfter(id string, attempt *Step) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.run.byID[id].failedAt > attempt.lastAttempt().seq
}

// tryGate makes one attempt. It ends with the files of do, whatever the check does to its fork.
func (b *branch) tryGate(ctx context.Context, id string, gate *workflow.Gate) (*stepEnded, error) {
	b.mending = b.mending || b.scope.Gate.Attempt > 1 && !gate.Reset
	if err := b.runSteps(ctx, id, gate.Do); err != nil {
		return nil, err
	}
	b.mending = false
	ended := b.ending(id, Succeeded)
	err := b.onFork(ctx, func(check *branch) error { return check.runSteps(ctx, id, gate.Check) })
	output := attemptOutput{Attempts: b.scope.Gate.Attempt, Steps: b.outputs(id, gate.Do)}
	maps.Copy(output.Steps, b.outputs(id, gate.Check))
	if rejected, ok := errors.AsType[*rejection](err); ok {
		ended.Status, ended.Error = Rejected, err.Error()
		// NUL could not be put in a variable.
		output.Feedback = strings.TrimSpace(strings.ReplaceAll(rejected.output, "\x00", "") + "\n" + b.mask.String(err.Error()))
	} else if err != nil {
		return nil, err
	}
	ended.Output, err = jsonvalue.Marshal(output)
	return ended, err
}
