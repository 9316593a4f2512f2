package worker

import (
	"time"

	"go.temporal.io/sdk/temporal"
	"go.temporal.io/sdk/workflow"

	"github.com/belay-run/belay/engine"
)

// These names, and job, are in Temporal's histories. A change to the order of what
// the workflows ask for needs new names, beside the old ones.
const (
	partWorkflow    = "belay.part.v1"
	fanOutWorkflow  = "belay.fan_out.v1"
	advanceActivity = "belay.advance.v1"
)

// maxEvents is the length of history at which a workflow goes on as a new one. Temporal warns at 10,240.
const maxEvents = 4000

// job is the argument of both workflows. For a fan-out, Part is the next branch to begin.
type job struct {
	engine.Part
	Timeout time.Duration `json:"timeout"`
	// Next is what the part's last activity has asked for, if that is yet to be done.
	Next engine.Next `json:"next,omitzero"`
}

func advance(ctx workflow.Context, j job) (next engine.Next, err error) {
	ctx = workflow.WithActivityOptions(ctx, workflow.ActivityOptions{
		StartToCloseTimeout: 365 * 24 * time.Hour, HeartbeatTimeout: j.Timeout, DisableEagerExecution: true,
		RetryPolicy: &temporal.RetryPolicy{InitialInterval: time.Second, MaximumInterval: 30 * time.Second},
	})
	err = workflow.ExecuteActivity(ctx, advanceActivity, j.Part).Get(ctx, &next)
	return next, err
}

// runPart advances a part to its end.
func runPart(ctx workflow.Context, j job) (halt bool, err error) {
	for {
		if j.Next.FanOut != "" {
			branches := job{engine.Part{Run: j.Run, Turn: j.Turn, FanOut: j.Next.FanOut}, j.Timeout, j.Next}
			if err := workflow.ExecuteChildWorkflow(ctx, fanOutWorkflow, branches).Get(ctx, nil); err != nil {
				return true, err
			}
		}
		if j.Next, err = advance(ctx, j); err != nil || !j.Next.Again {
			return j.Next.Halt, err
		}
		if workflow.GetInfo(ctx).GetCurrentHistoryLength() > maxEvents {
			return false, workflow.NewContinueAsNewError(ctx, partWorkflow, j)
		}
	}
}

// runFanOut keeps as many branches going as it may. Most take one activity, and no workflow of their own.
func runFanOut(ctx workflow.Context, j job) error {
	var running int
	var halted bool
	var failure error
	for j.Branch < j.Next.Branches && !halted && workflow.GetInfo(ctx).GetCurrentHistoryLength() < maxEvents {
		branch := job{Part: j.Part, Timeout: j.Timeout}
		running, j.Branch = running+1, j.Branch+1
		workflow.Go(ctx, func(ctx workflow.Context) {
			var err error
			branch.Next, err = advance(ctx, branch)
			halt := branch.Next.Halt
			if err == nil && branch.Next.Again {
				err = workflow.ExecuteChildWorkflow(ctx, partWorkflow, branch).Get(ctx, &halt)
			}
			running--
			if halt || err != nil {
				halted = true
			}
			if failure == nil {
				failure = err
			}
		})
		if err := workflow.Await(ctx, func() bool { return running < j.Next.Concurrency }); err != nil {
			return err
		}
	}
	if err := workflow.Await(ctx, func() bool { return running == 0 }); err != nil {
		return err
	}
	if halted || j.Branch == j.Next.Branches {
		return failure
	}
	return workflow.NewContinueAsNewError(ctx, fanOutWorkflow, j)
}
