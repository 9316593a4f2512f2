package deploy

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"syscall"
	"time"

	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/deployapi"
)

// eagerly is the time between probes. Only one in each of the check's intervals counts as an attempt.
const eagerly = 100 * time.Millisecond

// inspectLag is how long a busy daemon may go on saying that a container runs, once it has no process.
const inspectLag = 10 * time.Second

var errExited = errors.New("it exited")

type unhealthyError struct{ deployapi.FailedCheck }

func (e *unhealthyError) Error() string {
	return fmt.Sprintf("%s on port %d failed %d times; the last: %s", e.Endpoint, e.Port, e.FailedAttempts, e.LastError)
}

// check waits until a new container is healthy or, if it has no health check, has stayed up for settle.
func (e *environment) check(ctx context.Context, r *release, settle time.Duration) error {
	h, began := r.Request.HealthCheck, time.Now()
	var failed unhealthyError
	for due := began; ; {
		var passed bool
		if h != nil {
			failed.LastError, failed.ErrorCode = probe(ctx, e.address(r, h.Port), h)
			passed = failed.LastError == ""
		} else if over := time.Since(began) - settle; over >= 0 {
			passed = over >= inspectLag || !e.isEmpty(ctx, r.Container)
		}
		if err := e.checkRunning(ctx, r.Container); err != nil || passed {
			return err
		}
		if h != nil && time.Since(due) >= time.Duration(*h.Interval)*time.Second {
			if due, failed.FailedAttempts = time.Now(), failed.FailedAttempts+1; failed.FailedAttempts == *h.Retries {
				failed.Endpoint, failed.Port = h.Endpoint, h.Port
				return &failed
			}
		}
		if ctxio.Sleep(ctx, eagerly) != nil {
			return ctx.Err()
		}
	}
}

// checkRunning is not taken in by a restart policy.
func (e *environment) checkRunning(ctx context.Context, containerID string) error {
	found, err := e.docker.ContainerInspect(ctx, containerID)
	switch {
	case err != nil:
		return err
	case !found.State.Running || found.State.Restarting:
		return fmt.Errorf("%w with status %d", errExited, found.State.ExitCode)
	case found.RestartCount > 0:
		return fmt.Errorf("%w, and was restarted", errExited)
	}
	return nil
}

// isEmpty reports whether a container is known to have no process. Unlike inspecting it, this asks the runtime.
func (e *environment) isEmpty(ctx context.Context, containerID string) bool {
	top, err := e.docker.ContainerTop(ctx, containerID, nil)
	return err == nil && len(top.Processes) == 0
}

// probe returns what is wrong, if anything, with a code for it. It quotes nothing that the container sent.
func probe(ctx context.Context, address string, h *deployapi.HealthCheck) (problem, code string) {
	ctx, cancel := context.WithTimeout(ctx, time.Duration(*h.Timeout)*time.Second)
	defer cancel()
	status, err := http.StatusOK, error(nil)
	if h.Endpoint == deployapi.TCP {
		err = connects(ctx, address)
	} else {
		status, err = statusOf(ctx, "http://"+address+h.Endpoint)
	}
	switch {
	case err == nil && status == http.StatusOK:
		return "", ""
	case err == nil:
		return fmt.Sprintf("HTTP status %d", status), fmt.Sprint("HTTP_", status)
	case ctx.Err() != nil:
		return fmt.Sprintf("No answer within %d s", *h.Timeout), "ETIMEDOUT"
	case errors.Is(err, syscall.ECONNREFUSED), errors.Is(err, syscall.ECONNRESET), errors.Is(err, syscall.EPIPE), errors.Is(err, io.EOF):
		// A daemon that relays a port accepts the connection itself, and hangs up when the container refuses.
		return "Connection refused, or closed without an answer", "ECONNREFUSED"
	case errors.As(err, new(*net.OpError)):
		return err.Error(), "EHOSTUNREACH"
	}
	return "The answer is not HTTP", "EPROTO"
}

func statusOf(ctx context.Context, url string) (int, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return 0, err
	}
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", req.URL.Host)
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	req.Close = true
	if err := req.Write(conn); err != nil {
		return 0, err
	}
	answer := bufio.NewReader(io.LimitReader(conn, 1<<20))
	if _, err := answer.Peek(1); err != nil {
		return 0, err
	}
	resp, err := http.ReadResponse(answer, req)
	if err != nil {
		return 0, err
	}
	_, _ = conn.Close(), resp.Body.Close()
	return resp.StatusCode, nil
}

// connects also waits a moment for a relay to hang up.
func connects(ctx context.Context, address string) error {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return err
	}
	defer conn.Close()
	_ = conn.SetReadDeadline(time.Now().Add(300 * time.Millisecond))
	if _, err = conn.Read(make([]byte, 1)); errors.Is(err, os.ErrDeadlineExceeded) {
		return nil
	}
	return err
}
