package keeper

import (
	"bufio"
	"context"
	"encoding/gob"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"os"
	"os/signal"
	"path/filepath"
	"sync"
	"syscall"

	_ "github.com/belay-run/belay/backends/local/internal/reexec" // is to go first
	"github.com/belay-run/belay/backends/local/internal/tasks"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/dirlock"
	"github.com/belay-run/belay/internal/lifecycle"
	"github.com/belay-run/belay/state"
)

// configEnv makes this program a keeper. Its first session is descriptor 3.
const configEnv = "_BELAY_KEEPER"

func init() {
	var config Config
	if json.Unmarshal([]byte(os.Getenv(configEnv)), &config) != nil {
		return
	}
	if err := run(config); err != nil {
		log.Fatal(err)
	}
	os.Exit(0)
}

type server struct {
	runtime *tasks.Runtime

	mu       sync.Mutex
	sessions int
	// starts counts the calls of Start that are under way, whose containers do not yet count as running.
	starts int
	// nudge is told whenever it may be time to exit.
	nudge chan struct{}
}

func run(config Config) error {
	inherited := os.NewFile(3, "session")
	first, err := net.FileConn(inherited)
	if err = errors.Join(err, inherited.Close()); err != nil {
		return err
	}
	s := &server{nudge: make(chan struct{}, 1), sessions: 1}
	listener, release, err := s.open(config)
	if err != nil {
		refusal := frame{Protocol: protocol}
		refusal.setErr(err)
		return errors.Join(err, gob.NewEncoder(first).Encode(refusal))
	}
	defer release()
	go func() { s.serve(first); s.count(&s.sessions, -1) }()
	go func() {
		for conn, err := listener.Accept(); !errors.Is(err, net.ErrClosed); conn, err = listener.Accept() {
			if err == nil {
				go s.serve(conn)
			}
		}
	}()
	stop := make(chan os.Signal, 1)
	signal.Notify(stop, syscall.SIGTERM, syscall.SIGINT)
	for done := false; !done; {
		select {
		case <-stop:
			s.mu.Lock()
			done = true
		case <-s.nudge:
			s.mu.Lock()
			if done = s.sessions == 0 && s.starts == 0 && (config.Ephemeral || s.runtime.Idle()); !done {
				s.mu.Unlock()
			}
		}
	}
	// mu stays locked, so that nothing more begins.
	if err = errors.Join(listener.Close(), s.runtime.Close()); config.Ephemeral {
		err = errors.Join(err, os.RemoveAll(config.Dir))
	}
	return err
}

func (s *server) open(config Config) (_ net.Listener, release func(), err error) {
	containers := filepath.Join(config.Dir, ContainersDir)
	if err := os.MkdirAll(containers, 0o700); err != nil {
		return nil, nil, err
	}
	taken, err := dirlock.Take(containers)
	if err != nil {
		return nil, nil, err
	}
	dir, err := os.Open(config.Dir)
	if err != nil {
		return nil, nil, err
	}
	store, err := state.Open(config.Store)
	if err != nil {
		return nil, nil, err
	}
	if s.runtime, err = tasks.New(store, containers, config.InitPath, s.maybeExit); err != nil {
		log.Print(err) // what is left of one container is no reason to run no other
	}
	_ = os.Remove(socketIn(dir))
	listener, err := new(net.ListenConfig).Listen(context.Background(), "unix", socketIn(dir))
	return listener, func() { _, _, _ = store.Close(), dir.Close(), taken.Close() }, err
}

func (s *server) maybeExit() {
	select {
	case s.nudge <- struct{}{}:
	default:
	}
}

func (s *server) count(n *int, by int) {
	s.mu.Lock()
	*n += by
	s.mu.Unlock()
	s.maybeExit()
}

func (s *server) serve(conn net.Conn) {
	defer conn.Close()
	input, frames := bufio.NewReader(conn), gob.NewEncoder(conn)
	var req request
	if gob.NewDecoder(input).Decode(&req) != nil {
		return
	}
	if req.Method == "" {
		s.count(&s.sessions, 1)
		defer s.count(&s.sessions, -1)
		_ = frames.Encode(frame{Last: true, Protocol: protocol}) // then reading fails too
		_, _ = io.Copy(io.Discard, input)
		return
	}
	if req.Method == "Start" {
		s.count(&s.starts, 1)
		defer s.count(&s.starts, -1)
	}
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	if req.Method == "Wait" || req.Method == "Output" {
		go func() { _, _ = io.Copy(io.Discard, input); cancel() }()
	}
	var result frame
	result.setErr(s.call(ctx, &req, input, frames, &result))
	_ = frames.Encode(result) // the client may have gone
}

func (s *server) call(ctx context.Context, req *request, input io.Reader, frames *gob.Encoder, result *frame) (err error) {
	emit := func(chunk lifecycle.Chunk) error { return frames.Encode(frame{Chunk: &chunk}) }
	stream := func(write func(io.Writer) error) error {
		w := bufio.NewWriterSize(ctxio.WriterFunc(func(p []byte) (int, error) { return len(p), emit(lifecycle.Chunk{Data: p}) }), 64<<10)
		return errors.Join(write(w), w.Flush())
	}
	switch r := s.runtime; req.Method {
	case "Create":
		result.Warnings, err = r.Create(ctx, req.Spec)
	case "Start":
		result.Status, err = r.Start(ctx, req.Spec)
	case "Status":
		result.Status, err = r.Status(ctx, req.ID)
	case "Wait":
		result.Status, err = r.Wait(ctx, req.ID)
	case "Signal":
		err = r.Signal(ctx, req.ID, req.Signal)
	case "Pause":
		err = r.Pause(ctx, req.ID, req.Paused)
	case "Usage":
		result.Usage, err = r.Usage(ctx, req.ID)
	case "Remove":
		err = r.Remove(ctx, req.ID)
	case "Input":
		err = r.Input(ctx, req.ID, input)
	case "Output":
		err = r.Output(ctx, req.ID, req.Output, emit)
	case "Exec":
		result.Exit, err = r.Exec(ctx, req.ID, req.ExecID, req.Process, lifecycle.Stdio{
			Stdin: input, Output: func(chunk lifecycle.Chunk) { _ = emit(chunk) }, Started: func(pid int) { _ = frames.Encode(frame{Started: pid}) },
		})
	case "Resize":
		err = r.Resize(ctx, req.ID, req.ExecID, req.Size)
	case "Stat":
		result.Info, err = r.Stat(ctx, req.Rootfs, req.Path)
	case "CopyOut":
		err = stream(func(w io.Writer) error { return r.CopyOut(ctx, req.Rootfs, req.Path, req.Name, w) })
	case "CopyIn":
		err = r.CopyIn(ctx, req.Rootfs, req.Path, req.Copy, input)
	case "Changes":
		result.Changes, err = r.Changes(ctx, req.Rootfs)
	case "Layer":
		err = stream(func(w io.Writer) error { return r.Layer(ctx, req.Rootfs, w) })
	case "SetEndpoints":
		err = r.Connect(ctx, req.ID, req.Endpoints)
	case "RemoveNetwork":
		err = r.RemoveNetwork(ctx, req.ID)
	default:
		err = fmt.Errorf("the keeper has no method %s", req.Method)
	}
	return err
}
