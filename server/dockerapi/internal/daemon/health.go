package daemon

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/events"

	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/cut"
	"github.com/belay-run/belay/internal/lifecycle"
)

const (
	maxProbeOutput = 4096
	keptProbes     = 5
)

// probeOf returns the command of a container's healthcheck, or nil.
func probeOf(c *container.Config) []string {
	switch h := c.Healthcheck; {
	case h == nil || len(h.Test) < 2:
		return nil
	case h.Test[0] == "CMD":
		return h.Test[1:]
	case h.Test[0] != "CMD-SHELL":
		return nil
	case len(c.Shell) > 0:
		return slices.Concat(c.Shell, h.Test[1:])
	default:
		return append([]string{"/bin/sh", "-c"}, h.Test[1:]...)
	}
}

// watchHealth probes a container until running ends. The caller holds mu.
func (d *Daemon) watchHealth(running context.Context, c *box) {
	command := probeOf(c.Config)
	if command == nil {
		return
	}
	h, started, probe := c.Config.Healthcheck, c.status.Started, processOf(c, command, false)
	probe.Timeout = cmp.Or(h.Timeout, 30*time.Second)
	c.health = &container.Health{Status: container.Starting, Log: []*container.HealthcheckResult{}}
	d.background.Go(func() {
		for starting := true; ; {
			interval := cmp.Or(h.Interval, 30*time.Second)
			if starting && time.Since(started) < h.StartPeriod {
				interval = cmp.Or(h.StartInterval, min(interval, 5*time.Second))
			}
			if ctxio.Sleep(running, interval) != nil || d.await(running, c, func() bool { return !c.status.Paused }) != nil {
				return
			}
			result := d.probe(running, c, &probe)
			d.update(c, func() {
				// A probe that a pause or the exit overtook says nothing.
				if running.Err() == nil && !c.status.Paused {
					d.judge(c, result, starting && result.Start.Sub(started) < h.StartPeriod)
					starting = c.health.Status == container.Starting
				}
			})
		}
	})
}

func (d *Daemon) probe(ctx context.Context, c *box, probe *lifecycle.Process) *container.HealthcheckResult {
	var output []byte
	began := time.Now()
	exit, err := d.Runtime.Exec(ctx, c.ID, newID(), probe, lifecycle.Stdio{Started: func(int) {}, Output: func(chunk lifecycle.Chunk) {
		output = append(output, chunk.Data[:min(len(chunk.Data), maxProbeOutput-len(output))]...)
	}})
	if len(output) == maxProbeOutput {
		output = cut.TrimEnd(output)
	}
	result := &container.HealthcheckResult{Start: began, End: time.Now(), ExitCode: exit.Code, Output: string(output)}
	if err != nil {
		result.ExitCode, result.Output = -1, err.Error()
	} else if exit.Code != 0 && result.End.Sub(began) >= probe.Timeout {
		result.ExitCode, result.Output = -1, fmt.Sprintf("Health check exceeded timeout (%s)", probe.Timeout)
	}
	return result
}

// judge counts a probe. The caller holds mu.
func (d *Daemon) judge(c *box, result *container.HealthcheckResult, excused bool) {
	health := c.health
	before := health.Status
	health.Log = append(slices.Clone(health.Log[max(0, len(health.Log)+1-keptProbes):]), result)
	if result.ExitCode == 0 {
		health.Status, health.FailingStreak = container.Healthy, 0
	} else if !excused {
		if health.FailingStreak++; health.FailingStreak >= cmp.Or(c.Config.Healthcheck.Retries, 3) {
			health.Status = container.Unhealthy
		}
	}
	if health.Status != before {
		d.emit(c, events.ActionHealthStatus+events.Action(": "+health.Status))
	}
}
