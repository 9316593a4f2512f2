package fake_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/belay-run/belay/backends/fake"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/container/backendtest"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/state"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func newBackend(t *testing.T, blobs state.Blobs) *fake.Backend {
	b, err := fake.New("test", blobs)
	testbed.Check(t, err)
	t.Cleanup(func() { testbed.Check(t, b.Close()) })
	return b
}

// program adapts a function that can fail to a script.
func program(run func(ctx context.Context, p *fake.Process) error) fake.Script {
	return func(ctx context.Context, p *fake.Process) int {
		if run(ctx, p) != nil {
			return 1
		}
		return 0
	}
}

func TestContract(t *testing.T) {
	backendtest.Run(t, func(t *testing.T, blobs state.Blobs) container.Backend {
		b := newBackend(t, blobs)
		b.On("false", fake.Reply("", 1))
		b.On("echo", program(func(_ context.Context, p *fake.Process) error {
			_, err := fmt.Fprintln(p.Stdout, p.Argv[1])
			return err
		}))
		b.On("env", func(_ context.Context, p *fake.Process) int {
			for name, value := range p.Env {
				fmt.Fprintf(p.Stdout, "%s=%s\n", name, value)
			}
			return 0
		})
		b.On("cat", program(func(_ context.Context, p *fake.Process) error {
			_, err := io.Copy(p.Stdout, p.Stdin)
			return err
		}))
		b.On("sleep", program(func(ctx context.Context, _ *fake.Process) error {
			<-ctx.Done()
			return ctx.Err()
		}))
		b.On("rm", program(func(_ context.Context, p *fake.Process) error { return p.RemoveAll(p.Argv[2]) }))
		return b
	})
}

func TestFaultsQueueUp(t *testing.T) {
	b, ctx, injected := newBackend(t, state.NewMemoryBlobs()), t.Context(), errors.New("injected")
	spec := container.ContainerSpec{Image: "any"}
	b.FailNext(fake.OpStart, nil)
	b.FailNext(fake.OpStart, injected)
	calls := []struct {
		op   fake.Op
		call func(container.Handle) error
	}{
		{fake.OpExec, func(h container.Handle) error { _, _, err := b.Exec(ctx, h, container.Cmd{Run: "x"}); return err }},
		{fake.OpCopyIn, func(h container.Handle) error { return b.CopyTo(ctx, h, []container.InputFile{{Path: "f"}}) }},
		{fake.OpCopyOut, func(h container.Handle) error { _, err := b.CaptureFiles(ctx, h, []string{"f"}); return err }},
		{fake.OpSnapshot, func(h container.Handle) error { _, err := b.Snapshot(ctx, h); return err }},
	}
	for _, c := range calls {
		b.FailNext(c.op, injected)
	}
	h, err := b.Create(ctx, spec)
	testbed.Check(t, err)
	if _, err := b.Create(ctx, spec); !errors.Is(err, injected) {
		t.Errorf("the second Create: got %v", err)
	}
	for _, c := range calls {
		if err := c.call(h); !errors.Is(err, injected) {
			t.Errorf("%s: got %v, want the injected error", c.op, err)
		}
		testbed.Check(t, c.call(h))
	}
	if got := b.Commands(); !slices.Equal(got, []string{"x"}) {
		t.Errorf("commands: got %q", got)
	}
}

func TestNewChecksArguments(t *testing.T) {
	blobs := state.NewMemoryBlobs()
	for mention, create := range map[string]func() (*fake.Backend, error){
		"run ID":     func() (*fake.Backend, error) { return fake.New("", blobs) },
		"blob store": func() (*fake.Backend, error) { return fake.New("run", nil) },
		"positive":   func() (*fake.Backend, error) { return fake.New("run", blobs, fake.WithSnapshotMaxBlobBytes(0)) },
	} {
		if _, err := create(); !errors.Is(err, container.ErrInvalid) || !strings.Contains(err.Error(), mention) {
			t.Errorf("got %v, want an ErrInvalid about %q", err, mention)
		}
	}
}
