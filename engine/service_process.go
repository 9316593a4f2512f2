package engine

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/mask"
	"github.com/belay-run/belay/internal/tail"
)

const (
	// quotedBytes is how much of a service's last output an error has.
	quotedBytes = 2 << 10
	// longestReadyPause is the most that passes between two runs of a service's ready script.
	longestReadyPause = 250 * time.Millisecond
	// exitGrace is how long a service that is not ready is given to turn out to have exited.
	exitGrace = 500 * time.Millisecond
)

// errExitedEarly marks a service that exited before it was ready.
var errExitedEarly = errors.New("exited before it was ready")

// serviceProcess is one start of a service step's command. It lives until it is stopped, or its sandbox is destroyed.
type serviceProcess struct {
	// id is that of the step.
	id      string
	target  target
	secrets mask.Secrets
	// cmd is the service itself, and ready is nil if the step has no such script.
	cmd   container.Cmd
	ready *container.Cmd

	cancel context.CancelFunc
	// ended is closed once result is set, and all output has been passed on.
	ended  chan struct{}
	result container.ExecResult
	tail   *tail.Buffer

	mu sync.Mutex
	// log takes the output. It may be nil.
	log *logWriter
}

// startService starts a service step's command, and does not wait for it to be ready.
func startService(ctx context.Context, id string, t target, secrets mask.Secrets, log *logWriter) (*serviceProcess, error) {
	s := &serviceProcess{id: id, target: t, secrets: secrets, ended: make(chan struct{}), tail: tail.New(quotedBytes), log: log}
	var err error
	if s.cmd, err = t.command(ctx, t.step.Run); err != nil {
		return nil, err
	}
	if script := t.step.Serves.Ready; script != "" {
		ready, err := t.command(ctx, script)
		if err != nil {
			return nil, err
		}
		s.ready = &ready
	}

	life, cancel := context.WithCancel(context.WithoutCancel(ctx))
	chunks, results, err := t.start(life, s.cmd)
	if err != nil {
		cancel()
		return nil, err
	}
	s.cancel = cancel
	go func() {
		defer close(s.ended)
		s.passOutput(chunks)
		s.result = <-results
	}()
	return s, nil
}

// passOutput masks the output itself, as a secret could otherwise be split between two logs.
func (s *serviceProcess) passOutput(chunks <-chan container.IOChunk) {
	masked := map[container.Stream]io.WriteCloser{}
	for _, stream := range []container.Stream{container.Stdout, container.Stderr} {
		masked[stream] = s.secrets.TextWriter(ctxio.WriterFunc(func(data []byte) (int, error) {
			s.mu.Lock()
			defer s.mu.Unlock()
			if s.log != nil {
				_ = s.log.write(stream, data) // a full log takes no more, and the service goes on
			}
			return s.tail.Write(data)
		}))
		defer masked[stream].Close()
	}
	for chunk := range chunks {
		_, _ = masked[chunk.Stream].Write(chunk.Data) // the writer above never fails
	}
}

// logTo sends the output from here on to another log.
func (s *serviceProcess) logTo(log *logWriter) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.log = log
}

// stop ends the command with all that it started, if it is still running.
func (s *serviceProcess) stop() {
	s.cancel()
	<-s.ended
}

func (s *serviceProcess) hasEnded() bool {
	select {
	case <-s.ended:
		return true
	default:
		return false
	}
}

// failure says why the command ended, unless it is running or has exited with 0.
// A command that exits with 0 may have left the service in the background.
func (s *serviceProcess) failure() error {
	if !s.hasEnded() {
		return nil
	}
	if s.result.Err != nil {
		return s.result.Err
	}
	return exitError(s.result)
}

// probe runs the ready script once. A service without one is always ready.
func (s *serviceProcess) probe(ctx context.Context, output io.Writer) (ready bool, err error) {
	if s.ready == nil {
		return true, nil
	}
	masked := s.secrets.Writer(output)
	defer masked.Close()
	result := s.target.exec(ctx, *s.ready, masked, masked)
	return result.ExitCode == 0, result.Err
}

// awaitReady runs the ready script until it passes. If the service is at fault, the error is a rejection.
func (s *serviceProcess) awaitReady(ctx context.Context) error {
	limited, cancel := s.target.withTimeout(ctx)
	defer cancel()
	go func() {
		select {
		case <-s.ended:
			if s.failure() != nil {
				cancel()
			}
		case <-limited.Done():
		}
	}()

	lastAnswer := tail.New(quotedBytes)
	for pause := 10 * time.Millisecond; limited.Err() == nil; pause = min(2*pause, longestReadyPause) {
		answer := tail.New(quotedBytes)
		ready, err := s.probe(limited, answer)
		if err != nil && limited.Err() == nil {
			return err
		}
		if ready && s.failure() == nil {
			return nil
		}
		if err == nil {
			lastAnswer = answer
		}
		_ = ctxio.Sleep(limited, pause) // the loop's condition sees why it ended
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return s.whyNotReady(ctx, lastAnswer)
}

func (s *serviceProcess) whyNotReady(ctx context.Context, lastAnswer *tail.Buffer) error {
	output := s.tail.Quote("Its last output")
	failure := s.failure()
	if failure == nil {
		err := failf("service %s was not ready within %s; mend its ready script, or raise its timeout%s%s",
			s.id, s.target.step.Timeout, lastAnswer.Quote("The last output of ready"), output)
		return &rejection{error: err}
	}
	if !errors.Is(failure, ErrFailed) {
		return failure
	}
	if err := s.target.checkShell(ctx, s.cmd, s.result.ExitCode); err != nil {
		return err
	}
	return &rejection{error: failf("service %s %w: %v%s", s.id, errExitedEarly, failure, output)}
}

// trouble says what is wrong with a service that was ready once, or nothing.
// One whose command is still running is asked only if thorough is set.
func (s *serviceProcess) trouble(ctx context.Context, thorough bool) string {
	if !s.hasEnded() && !thorough {
		return ""
	}
	if failure := s.failure(); failure != nil {
		return "has died (" + failure.Error() + ")"
	}
	limited, cancel := s.target.withTimeout(ctx)
	defer cancel()
	ready, _ := s.probe(limited, io.Discard) // a probe that cannot run is no sign of life either
	if ready {
		return ""
	}
	select {
	case <-s.ended:
	case <-time.After(exitGrace):
	}
	if failure := s.failure(); failure != nil {
		return "has died (" + failure.Error() + ")"
	}
	return "no longer passes its ready script"
}

// restartTries is how often a service is started again while it exits before it is ready. A restored sandbox
// has the PID files of the one before, and the process that such a file names may happen to exist for a moment.
const restartTries = 3

// restartService starts a service that has been ready before, and waits until it is again.
func restartService(ctx context.Context, id string, t target, secrets mask.Secrets, log *logWriter) (*serviceProcess, error) {
	for try := 1; ; try++ {
		s, err := startService(ctx, id, t, secrets, log)
		if err != nil {
			return nil, err
		}
		err = s.awaitReady(ctx)
		if err == nil {
			return s, nil
		}
		s.stop()
		if try == restartTries || !errors.Is(err, errExitedEarly) {
			return nil, err
		}
	}
}
