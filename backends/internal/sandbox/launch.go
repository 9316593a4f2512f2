package sandbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/tail"
)

// launch takes a freshly booted machine to readiness.
func (b *Box) launch(ctx context.Context, health *v1.HealthConfig) error {
	if err := b.history.chain.Begin(ctx, b.machine.Files()); err != nil {
		return fmt.Errorf("scan the new sandbox: %w", err)
	}
	if err := b.MakeWorkdir(ctx); err != nil {
		return err
	}
	// A plain restore leaves the directory as the steps left it.
	if b.history.ref == "" || b.settings.GiveWorkdir {
		if err := b.GiveWorkdir(ctx, nil); err != nil {
			return err
		}
		b.settings.GiveWorkdir = false
	}
	if b.settings.Dormant {
		return nil
	}

	logs := tail.New(4 << 10)
	failed := make(chan error, 1)
	if argv := slices.Concat(b.settings.Entrypoint, b.settings.Cmd); len(argv) > 0 {
		process, err := b.start(ctx, container.Cmd{Argv: argv}, logs, logs)
		if err != nil {
			return fmt.Errorf("start the entrypoint: %w", err)
		}
		b.users.Go(func() {
			if exit, err := process.Wait(); err == nil && exit.Code != 0 {
				failed <- fault.Newf(container.ErrNotReady, "the entrypoint exited with status %d before the image's healthcheck passed", exit.Code)
			}
		})
	}
	if err := b.AwaitHealthy(ctx, health, failed); err != nil {
		return fmt.Errorf("%w%s", err, logs.Quote("The entrypoint's last output"))
	}
	return nil
}

// AwaitHealthy runs a healthcheck until it passes, or until ended yields the
// verdict. It gives up when Docker would, but probes more often.
func (b *Box) AwaitHealthy(ctx context.Context, health *v1.HealthConfig, ended <-chan error) error {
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
		// A container that is restarting, or has just exited, is unavailable.
		if passed || err != nil && (last || !errors.Is(err, container.ErrUnavailable)) {
			return err
		}
		if last {
			return fault.Newf(container.ErrNotReady, "the healthcheck did not pass within %s%s", patience, output.Quote("Its last output"))
		}
		select {
		case <-time.After(pause):
		case err := <-ended:
			return err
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
