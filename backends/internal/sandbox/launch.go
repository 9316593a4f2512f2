package sandbox

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/tail"
)

// launch takes a freshly booted machine to readiness.
func (b *Box) launch(ctx context.Context, health *v1.HealthConfig) error {
	if err := b.history.chain.Begin(ctx, b.machine.Files()); err != nil {
		return fmt.Errorf("scan the new sandbox: %w", err)
	}
	err := b.copyIn(ctx, func(sink fstree.Sink) error {
		return sink(fstree.Entry{Path: fstree.Rel(b.abs(".")), Meta: newMeta(fstree.Dir, 0o755)}, nil)
	})
	if err != nil {
		return fmt.Errorf("create the working directory: %w", err)
	}
	if b.settings.Dormant {
		return nil
	}

	logs := tail.New(4 << 10)
	failed := make(chan int, 1)
	if argv := slices.Concat(b.settings.Entrypoint, b.settings.Cmd); len(argv) > 0 {
		process, err := b.start(ctx, container.Cmd{Argv: argv}, logs, logs)
		if err != nil {
			return fmt.Errorf("start the entrypoint: %w", err)
		}
		b.users.Go(func() {
			if exit, err := process.Wait(); err == nil && exit.Code != 0 {
				failed <- exit.Code
			}
		})
	}
	if err := b.awaitHealthy(ctx, health, failed); err != nil {
		return fmt.Errorf("%w%s", err, logs.Quote("The entrypoint's last output"))
	}
	return nil
}

// awaitHealthy runs an image's healthcheck until it passes. It gives up when
// Docker would, but probes more often, as nothing is gained by waiting.
func (b *Box) awaitHealthy(ctx context.Context, health *v1.HealthConfig, entrypointFailed <-chan int) error {
	var probe container.Cmd
	switch {
	case health == nil || len(health.Test) < 2:
		return nil
	case health.Test[0] == "CMD":
		probe.Argv = health.Test[1:]
	case health.Test[0] == "CMD-SHELL":
		probe.Run = health.Test[1]
	default:
		return nil
	}
	const dockerDefault = 30 * time.Second
	interval := cmp.Or(health.Interval, dockerDefault)
	patience := health.StartPeriod + time.Duration(cmp.Or(health.Retries, 3))*interval
	deadline := time.Now().Add(patience)

	for pause := 10 * time.Millisecond; ; pause = min(2*pause, interval, time.Second) {
		last := time.Now().After(deadline)
		output := tail.New(1 << 10)
		passed, err := b.probe(ctx, probe, cmp.Or(health.Timeout, dockerDefault), output)
		if passed || err != nil {
			return err
		}
		if last {
			return fault.Newf(container.ErrNotReady, "the image's healthcheck did not pass within %s%s", patience, output.Quote("Its last output"))
		}
		select {
		case <-time.After(pause):
		case code := <-entrypointFailed:
			return fault.Newf(container.ErrNotReady, "the entrypoint exited with status %d before the image's healthcheck passed", code)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (b *Box) probe(ctx context.Context, cmd container.Cmd, timeout time.Duration, output io.Writer) (passed bool, err error) {
	process, err := b.start(ctx, cmd, output, output)
	if err != nil {
		return false, fmt.Errorf("run the healthcheck: %w", err)
	}
	limited, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	exit, err := b.wait(limited, process)
	if limited.Err() != nil {
		return false, ctx.Err()
	}
	return err == nil && exit.Code == 0, err
}
