package fake

import (
	"context"
	"io"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/lifecycle"
)

// NewRuntime returns a runtime for package dockerapi that lives in memory. The server
// on it keeps its volumes in dir, and for a pull makes up an empty image.
//
// It runs no programs, but acts out a few: cat, echo, env, exit, false, sleep,
// touch, true, and a sh that joins them with ";" and "&&". Any other does nothing
// until its container is signalled, and cannot be an exec. Containers start
// with no files, and have no mounts and no network.
func NewRuntime(dir string) lifecycle.Handle {
	return lifecycle.Opened{Runtime: &runtime{boxes: map[string]*box{}}, Dir: dir, Ephemeral: true, Simulated: true}.Handle()
}

type runtime struct {
	running sync.WaitGroup

	// mu guards the boxes too.
	mu    sync.Mutex
	boxes map[string]*box
	// serial numbers the processes, and the ports that are made up.
	serial int
}

type box struct {
	files  *memFS
	status lifecycle.Status
	output []lifecycle.Chunk
	// changed is closed, and replaced, with each change.
	changed chan struct{}

	// These are of the last run.
	spec  *lifecycle.Spec
	life  context.Context //nolint:containedctx // its execs end with it
	kill  context.CancelCauseFunc
	input *io.PipeWriter
}

// killed is the cause of a signal.
type killed syscall.Signal

func (k killed) Error() string { return syscall.Signal(k).String() }

// with calls fn with mu held, and then wakes those who wait for the box.
func (r *runtime) with(id string, fn func(*box)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	b := r.box(id)
	fn(b)
	close(b.changed)
	b.changed = make(chan struct{})
}

func (r *runtime) box(id string) *box {
	if r.boxes[id] == nil {
		r.boxes[id] = &box{files: newMemFS(), changed: make(chan struct{})}
	}
	return r.boxes[id]
}

// look returns a copy of a box.
func (r *runtime) look(id string) box {
	r.mu.Lock()
	defer r.mu.Unlock()
	return *r.box(id)
}

func (r *runtime) whileRunning(id string, fn func(*box)) (err error) {
	r.with(id, func(b *box) {
		if err = lifecycle.ErrNotRunning; b.status.Running {
			err = nil
			fn(b)
		}
	})
	return err
}

func (*runtime) Create(context.Context, *lifecycle.Spec) ([]string, error) { return nil, nil }

func (r *runtime) Start(ctx context.Context, spec *lifecycle.Spec) (status lifecycle.Status, _ error) {
	r.with(spec.ID, func(b *box) {
		if status = b.status; status.Running {
			return
		}
		r.serial++
		status = lifecycle.Status{Running: true, Pid: r.serial, Started: time.Now(), OutputEnd: status.OutputEnd, Ports: slices.Clone(spec.Ports)}
		for i, port := range status.Ports {
			if r.serial++; port.HostPort == 0 {
				status.Ports[i].HostPort = uint16(32768 + r.serial%28000)
			}
		}
		input, feed := io.Pipe()
		if b.status, b.spec, b.input = status, spec, feed; !spec.Process.Stdin {
			_ = feed.Close()
		}
		b.life, b.kill = context.WithCancelCause(context.WithoutCancel(ctx))
		life, act := b.life, newAct(&spec.Process, b.files, input, func(chunk lifecycle.Chunk) {
			r.with(spec.ID, func(b *box) { b.output, b.status.OutputEnd = append(b.output, chunk), b.status.OutputEnd+1 })
		})
		r.running.Go(func() {
			code := act.run(life, spec.Process.Argv)
			_ = input.Close()
			r.with(spec.ID, func(b *box) {
				b.kill(killed(syscall.SIGKILL))
				b.status = lifecycle.Status{Started: b.status.Started, Finished: time.Now(), Exit: lifecycle.Exit{Code: code}, OutputEnd: b.status.OutputEnd}
			})
		})
	})
	return status, nil
}

func (r *runtime) Status(_ context.Context, id string) (lifecycle.Status, error) {
	return r.look(id).status, nil
}

func (r *runtime) Wait(ctx context.Context, id string) (lifecycle.Status, error) {
	err := r.Output(ctx, id, lifecycle.OutputOptions{Follow: true}, func(lifecycle.Chunk) error { return nil })
	return r.look(id).status, err
}

func (r *runtime) Output(ctx context.Context, id string, opts lifecycle.OutputOptions, fn func(lifecycle.Chunk) error) error {
	for at := int(opts.From); ; {
		b := r.look(id)
		for ; at < len(b.output); at++ {
			if err := fn(b.output[at]); err != nil {
				return err
			}
		}
		if !opts.Follow || !b.status.Running {
			return nil
		}
		select {
		case <-b.changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (r *runtime) Signal(_ context.Context, id string, signal syscall.Signal) error {
	return r.whileRunning(id, func(b *box) {
		if !slices.Contains([]syscall.Signal{syscall.SIGCHLD, syscall.SIGCONT, syscall.SIGURG, syscall.SIGWINCH}, signal) {
			b.kill(killed(signal))
		}
	})
}

func (r *runtime) Pause(_ context.Context, id string, paused bool) error {
	return r.whileRunning(id, func(b *box) { b.status.Paused = paused })
}

func (r *runtime) Usage(_ context.Context, id string) (usage lifecycle.Usage, err error) {
	err = r.whileRunning(id, func(b *box) {
		usage.Processes = []lifecycle.ProcessInfo{{Pid: b.status.Pid, Threads: 1, Started: b.status.Started, Command: strings.Join(b.spec.Process.Argv, " ")}}
	})
	return usage, err
}

func (r *runtime) Remove(_ context.Context, id string) error {
	r.with(id, func(*box) { delete(r.boxes, id) })
	return nil
}

func (r *runtime) Input(ctx context.Context, id string, input io.Reader) error {
	b := r.look(id)
	if !b.status.Running {
		return lifecycle.ErrNotRunning
	}
	if _ = copyUntil(ctx, b.input, input); b.spec.CloseStdin { // the process need not read it all
		return b.input.Close()
	}
	return nil
}

func (r *runtime) Exec(ctx context.Context, id, _ string, process *lifecycle.Process, stdio lifecycle.Stdio) (lifecycle.Exit, error) {
	var b box
	var pid int
	if err := r.whileRunning(id, func(running *box) { r.serial++; b, pid = *running, r.serial }); err != nil {
		return lifecycle.Exit{}, err
	}
	act := newAct(process, b.files, stdio.Stdin, stdio.Output)
	if act.program(process.Argv[0]) == nil {
		return lifecycle.Exit{}, fault.Newf(lifecycle.ErrNoProgram, "exec: %q: executable file not found in $PATH", process.Argv[0])
	}
	stdio.Started(pid)
	life, kill := context.WithCancelCause(ctx)
	defer kill(nil)
	end := func() { kill(killed(syscall.SIGKILL)) }
	defer context.AfterFunc(b.life, end)()
	if process.Timeout > 0 {
		defer time.AfterFunc(process.Timeout, end).Stop()
	}
	return lifecycle.Exit{Code: act.run(life, process.Argv)}, ctx.Err()
}

func (r *runtime) Resize(_ context.Context, id, _ string, _ container.TerminalSize) error {
	return r.whileRunning(id, func(*box) {})
}

func (r *runtime) Connect(_ context.Context, id string, _ []lifecycle.Endpoint) error {
	return r.whileRunning(id, func(*box) {})
}

func (*runtime) RemoveNetwork(context.Context, string) error { return nil }

func (r *runtime) Close() error {
	r.mu.Lock()
	for _, b := range r.boxes {
		if b.status.Running {
			b.kill(killed(syscall.SIGKILL))
		}
	}
	r.mu.Unlock()
	r.running.Wait()
	return nil
}
