package daemon

import (
	"cmp"
	"context"

	"github.com/docker/docker/api/types/container"
)

// Wait begins to wait, and returns a function that finishes. No exit in between is missed.
func (d *Daemon) Wait(ref string, condition container.WaitCondition) (func(context.Context) (container.WaitResponse, error), error) {
	var exits int
	c, err := d.find(ref, func(c *box) error { exits = c.exits; return nil })
	if err != nil {
		return nil, err
	}
	var result outcome
	done, known := map[container.WaitCondition]func() bool{
		container.WaitConditionNotRunning: func() bool { return c.exits > exits || !c.active() },
		container.WaitConditionNextExit:   func() bool { return c.exits > exits },
		container.WaitConditionRemoved:    func() bool { return c.Removal != nil && !c.removing },
	}[cmp.Or(condition, container.WaitConditionNotRunning)]
	if !known {
		return nil, invalid("invalid condition: %q", condition)
	}
	return func(ctx context.Context) (container.WaitResponse, error) {
		err := d.await(ctx, c, func() bool {
			if result = c.outcome(); c.exits > exits {
				result = c.lastExit
			}
			return done()
		})
		response := container.WaitResponse{StatusCode: int64(result.Code)}
		if result.Code < 0 {
			response.Error = &container.WaitExitError{Message: result.Error}
		}
		return response, err
	}, nil
}
