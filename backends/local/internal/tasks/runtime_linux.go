package tasks

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"github.com/prometheus/procfs"

	"github.com/belay-run/belay/backends/local/internal/bridge"
	"github.com/belay-run/belay/backends/local/internal/host"
	"github.com/belay-run/belay/internal/durable"
	"github.com/belay-run/belay/internal/lifecycle"
	"github.com/belay-run/belay/state"
)

// Runtime implements lifecycle.Runtime. Containers end with it.
type Runtime struct {
	store         *state.Store
	dir, initPath string
	fabric        bridge.Fabric
	// running counts the tasks.
	running sync.WaitGroup
	exited  func()

	mu    sync.Mutex
	slots map[string]*slot
}

var _ lifecycle.Runtime = (*Runtime)(nil)

// slot is what there is of one container.
type slot struct {
	id, dir string
	output  *output

	// changing is held to start, pause or remove it, and for reading to start an exec.
	changing sync.RWMutex

	mounting sync.Mutex
	mounted  *mounted

	mu     sync.Mutex
	status lifecycle.Status
	// task is nil unless it is running.
	task *task
}

// New takes over a directory of containers, and ends those that an earlier
// runtime left running. It calls exited whenever one has stopped.
func New(store *state.Store, dir, initPath string, exited func()) (*Runtime, error) {
	host.Prepare()
	return &Runtime{store: store, dir: dir, initPath: initPath, exited: exited, slots: map[string]*slot{}}, Reap(dir)
}

const statusFile = "status.json"

type storedStatus struct {
	Version int `json:"version"`
	lifecycle.Status
	// Born tells the process from a later one with its number.
	Born uint64 `json:"born,omitempty"`
}

func loadStatus(dir string) (s storedStatus) {
	data, err := os.ReadFile(filepath.Join(dir, statusFile))
	if !errors.Is(err, fs.ErrNotExist) && (json.Unmarshal(data, &s) != nil || s.Version != 1) {
		s = storedStatus{Status: lifecycle.Status{Lost: true}}
	}
	return s
}

func saveStatus(dir string, status lifecycle.Status) error {
	return durable.WriteFile(dir, func(w io.Writer) (string, error) {
		return filepath.Join(dir, statusFile), json.NewEncoder(w).Encode(storedStatus{1, status, born(status.Pid)})
	})
}

func born(pid int) uint64 {
	process, _ := procfs.NewProc(pid)
	if process.PID == 0 {
		return 0
	}
	stat, _ := process.Stat()
	return stat.Starttime
}

// Reap ends what a dead runtime left running in dir, and records that nobody saw how it ended.
func Reap(dir string) error {
	entries, err := os.ReadDir(dir)
	for _, e := range entries {
		dir := filepath.Join(dir, e.Name())
		s := loadStatus(dir)
		if s.Running && s.Born != 0 && born(s.Pid) == s.Born {
			_ = syscall.Kill(s.Pid, syscall.SIGKILL)
		}
		if err = errors.Join(err, host.RemoveCgroups(dir, e.Name())); s.Running {
			err = errors.Join(err, saveStatus(dir, lifecycle.Status{Started: s.Started, Lost: true}))
		}
	}
	return err
}

func (r *Runtime) slot(id string) *slot {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.slots[id] == nil {
		dir := filepath.Join(r.dir, filepath.Base(id))
		r.slots[id] = &slot{id: id, dir: dir, output: openOutput(dir), status: loadStatus(dir).Status}
	}
	return r.slots[id]
}

func (s *slot) current() (*task, lifecycle.Status) {
	s.mu.Lock()
	defer s.mu.Unlock()
	status := s.status
	status.OutputEnd = s.output.length()
	return s.task, status
}

func (r *Runtime) task(id string) (*task, error) {
	if t, _ := r.slot(id).current(); t != nil {
		return t, nil
	}
	return nil, lifecycle.ErrNotRunning
}

// tasks lists those that are running.
func (r *Runtime) tasks() (all []*task) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, s := range r.slots {
		if t, _ := s.current(); t != nil {
			all = append(all, t)
		}
	}
	return all
}

// Idle reports whether no container is running.
func (r *Runtime) Idle() bool { return len(r.tasks()) == 0 }

// Status implements lifecycle.Tasks.
func (r *Runtime) Status(_ context.Context, id string) (lifecycle.Status, error) {
	s := r.slot(id)
	s.changing.RLock() // a start may be under way, for a caller that has since died
	defer s.changing.RUnlock()
	_, status := s.current()
	return status, nil
}

// Wait implements lifecycle.Tasks.
func (r *Runtime) Wait(ctx context.Context, id string) (lifecycle.Status, error) {
	t, status := r.slot(id).current()
	if t == nil {
		return status, nil
	}
	select {
	case <-t.ended:
		return t.outcome, nil
	case <-ctx.Done():
		return status, ctx.Err()
	}
}

// Output implements lifecycle.Streams.
func (r *Runtime) Output(ctx context.Context, id string, opts lifecycle.OutputOptions, fn func(lifecycle.Chunk) error) error {
	return r.slot(id).output.read(ctx, opts, fn)
}

// Remove implements lifecycle.Tasks.
func (r *Runtime) Remove(_ context.Context, id string) error {
	s := r.slot(id)
	s.changing.Lock()
	defer s.changing.Unlock()
	if t, _ := s.current(); t != nil {
		return fmt.Errorf("container %s is running", id)
	}
	r.mu.Lock()
	delete(r.slots, id)
	r.mu.Unlock()
	return os.RemoveAll(s.dir)
}

// RemoveNetwork implements lifecycle.Runtime.
func (r *Runtime) RemoveNetwork(_ context.Context, id string) error {
	r.fabric.Remove(id)
	return nil
}

// Close kills every container.
func (r *Runtime) Close() error {
	for _, t := range r.tasks() {
		_ = t.signal(syscall.SIGKILL) // it may just have ended
	}
	r.running.Wait()
	return nil
}
