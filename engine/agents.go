package engine

import (
	"context"
	"errors"
	"maps"
	"strings"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/agent"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/jsonvalue"
	"github.com/belay-run/belay/internal/workflow"
)

func (x *execution) used() agent.Usage {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.run.Usage
}

// checkBudget fails once the run's agents have used all that they may.
func (x *execution) checkBudget() error {
	switch used, budget := x.used(), x.attached.Budget; {
	case budget.USD > 0 && used.USD >= budget.USD:
		return fault.Newf(ErrOverBudget, "the run's agents have used $%.2f, and its budget is $%.2f", used.USD, budget.USD)
	case budget.Tokens > 0 && used.Tokens() >= budget.Tokens:
		return fault.Newf(ErrOverBudget, "the run's agents have used %d tokens, and its budget is %d", used.Tokens(), budget.Tokens)
	}
	return nil
}

func (x *execution) warnOfUnpricedAgents() {
	for step := range x.wf.AllSteps() {
		if a := step.Agent; x.attached.Budget.USD > 0 && a != nil && a.Name != "claude" && a.Price == nil {
			x.warn("%s reports no cost, so step %s does not count toward the budget in dollars; give it a price", a.Name, step.ID)
		}
	}
}

// latestKey is where conversations keeps the latest one of the step's agent in the step's sandbox.
func (a *attempt) latestKey() string {
	return strings.Join([]string{a.spec.Sandbox, a.spec.Service, a.spec.Agent.Name}, ":")
}

func (a *attempt) agentRequest() (req agent.Request, err error) {
	spec := a.spec.Agent
	if req.Env, err = render(a.scope, a.live.Env); err != nil {
		return req, err
	}
	maps.Copy(req.Env, a.env)
	if req.Prompt, err = spec.Prompt.Render(a.scope); err == nil && spec.Model != nil {
		req.Model, err = spec.Model.Render(a.scope)
	}
	if req.Args, req.Continue = spec.Args, a.conversations[spec.Continue]; spec.Continue == workflow.Latest {
		req.Continue = a.conversations[a.latestKey()]
	}
	if a.spec.OutputSchema != nil {
		req.Schema = a.spec.OutputSchema.JSON
	}
	if budget := a.attached.Budget.USD; budget > 0 {
		req.MaxUSD = max(budget-a.used().USD, 0.0001)
	}
	return req, err
}

func (a *attempt) runAgent(ctx context.Context) error {
	req, err := a.agentRequest()
	if err != nil {
		return failf("%w", err)
	}
	name := a.spec.Agent.Name
	turn := agent.NewTurn(name, req, a.log.stream(container.Stdout))
	if err := a.backend.CopyTo(ctx, a.handle, turn.Files); err != nil {
		return err
	}
	maps.Copy(turn.Cmd.Env, a.env)

	// What is used is recorded as it is reported, so that it counts even if the step never ends.
	var recorded agent.Usage
	var recordErr error
	account := func() {
		if more := priced(turn.Usage, a.spec.Agent.Price).Beyond(recorded); more != (agent.Usage{}) && recordErr == nil {
			_, recordErr = a.record(ctx, &agentUsed{a.id, more})
			recorded = recorded.Plus(more)
		}
	}
	stdout := ctxio.WriterFunc(func(p []byte) (int, error) {
		// The request that passes the budget may be the turn's last, and work that is
		// done is worth keeping. So it is the request after it that stops the agent.
		wasOver, before := a.checkBudget() != nil, recorded
		_, _ = turn.Write(p) // never fails
		account()
		if wasOver && recorded != before && !turn.Finished {
			return 0, a.checkBudget()
		}
		if recordErr != nil {
			return len(p), recordErr
		}
		return len(p), a.log.failure()
	})
	a.ended.ExitCode, err = a.target().run(ctx, turn.Cmd, stdout, a.log)
	turn.Flush()
	account()

	switch exitCode := a.ended.ExitCode; {
	case recordErr != nil:
		return recordErr
	case turn.OverBudget:
		if err := a.checkBudget(); err != nil {
			return err
		}
		return fault.Newf(ErrOverBudget, "%s stopped at the run's budget of $%.2f", name, a.attached.Budget.USD)
	case exitCode != nil && *exitCode == 127:
		return failf("%s is not on the sandbox's PATH; use an image that has it, or install it in the sandbox's setup", name)
	case turn.Failure != "" && (err == nil || errors.Is(err, ErrFailed)):
		return failf("%s reported: %.2000s", name, a.mask.String(turn.Failure))
	case err != nil || !turn.Finished && a.attached.Simulated:
		return err
	case !turn.Finished:
		return failf("%s exited without reporting a result", name)
	}
	if err := a.log.flush(); err != nil {
		return err
	}
	return a.keepAnswer(turn)
}

func (a *attempt) keepAnswer(turn *agent.Turn) (err error) {
	if turn.Conversation.ID != "" {
		a.ended.Conversations = with(with(a.conversations, a.spec.ID, turn.Conversation), a.latestKey(), turn.Conversation)
	}
	answer := []byte(turn.Answer)
	if len(answer) > maxOutputBytes {
		return failf("the agent's answer holds %d bytes, and the limit is %d MiB", len(answer), maxOutputBytes>>20)
	}
	if a.spec.OutputSchema == nil {
		answer, err = jsonvalue.Marshal(struct {
			Text string `json:"text"`
		}{turn.Answer})
	}
	if err == nil {
		a.ended.Output, err = a.checkOutput(answer)
	}
	return err
}

// priced fills in the cost, if the workflow gives a price.
func priced(u agent.Usage, price *workflow.Price) agent.Usage {
	if price != nil {
		fresh := float64(max(0, u.InputTokens-u.CachedTokens))
		u.USD = (fresh*price.Input + float64(u.CachedTokens)*price.CachedInput + float64(u.OutputTokens)*price.Output) / 1e6
	}
	return u
}
