package keeper

import (
	"context"
	"encoding/gob"
	"encoding/json"
	"errors"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/lifecycle"
)

// Client implements lifecycle.Runtime. If its keeper dies, it starts another.
type Client struct {
	config Config
	dir    *os.File

	mu sync.Mutex
	// session keeps the keeper from exiting. It is nil once the client is closed.
	session net.Conn
	// child is the keeper, if this process started it.
	child *exec.Cmd
}

// Open connects to the keeper of a directory, starting it if need be.
func Open(ctx context.Context, config Config) (*Client, error) {
	dir, err := os.Open(config.Dir)
	if err != nil {
		return nil, err
	}
	c := &Client{config: config, dir: dir}
	if err := c.join(ctx); err != nil {
		return nil, errors.Join(err, dir.Close())
	}
	return c, nil
}

func (c *Client) connect(ctx context.Context) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, "unix", socketIn(c.dir))
}

// join opens a session. A keeper that hangs up instead was about to exit.
func (c *Client) join(ctx context.Context) error {
	conn, err := c.connect(ctx)
	var answer frame
	if err == nil {
		answer, err = greet(conn)
	}
	if err != nil {
		if conn, err = c.spawn(); err == nil {
			answer, err = greet(conn)
		}
	}
	switch {
	case err != nil:
		return fault.Newf(container.ErrUnavailable, "start the keeper of containers: %w; see %s", err, c.logFile())
	case answer.Protocol != protocol:
		err = errors.New("containers are running under another release of belay; stop them with that one, or end its process belay-keeper")
	default:
		err = answer.err()
	}
	if err != nil {
		return errors.Join(err, conn.Close())
	}
	c.session = conn
	return nil
}

func greet(conn net.Conn) (answer frame, err error) {
	_ = gob.NewEncoder(conn).Encode(request{}) // one that cannot start answers without reading
	if err = gob.NewDecoder(conn).Decode(&answer); err != nil {
		_ = conn.Close()
	}
	return answer, err
}

func (c *Client) logFile() string { return filepath.Join(c.config.Dir, "keeper.log") }

func (c *Client) spawn() (net.Conn, error) {
	if c.child != nil {
		_, _ = c.child.Process.Kill(), c.child.Wait()
	}
	config, err := json.Marshal(c.config)
	if err != nil {
		return nil, err
	}
	log, err := os.OpenFile(c.logFile(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	fds, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("socketpair", err)
	}
	ours, theirs := os.NewFile(uintptr(fds[0]), "session"), os.NewFile(uintptr(fds[1]), "session")
	defer ours.Close()
	defer theirs.Close()
	child := &exec.Cmd{
		Path: "/proc/self/exe", Args: []string{"belay-keeper", c.config.Dir}, Env: []string{configEnv + "=" + string(config)}, Dir: "/",
		Stderr: log, ExtraFiles: []*os.File{theirs}, SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	if err := child.Start(); err != nil {
		return nil, err
	}
	c.child = child
	return net.FileConn(ours)
}

func (c *Client) dial(ctx context.Context) (net.Conn, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.session == nil {
		return nil, net.ErrClosed
	}
	conn, err := c.connect(ctx)
	if !errors.Is(err, syscall.ECONNREFUSED) && !errors.Is(err, os.ErrNotExist) {
		return conn, err
	}
	_ = c.session.Close()
	if err := c.join(ctx); err != nil {
		return nil, err
	}
	return c.connect(ctx)
}

// Close ends the session, and waits for a keeper that is ephemeral to finish.
func (c *Client) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.session == nil {
		return nil
	}
	_ = c.session.Close() // as it may be already, if its keeper died and no other could be joined
	err := c.dir.Close()
	if c.session = nil; c.config.Ephemeral && c.child != nil {
		err = errors.Join(err, c.child.Wait())
	}
	return err
}

// call sends a request and its input, passes the frames before the last to each, and returns the last.
func (c *Client) call(ctx context.Context, req *request, input io.Reader, each func(*frame) error) (*frame, error) {
	conn, err := c.dial(ctx)
	if err != nil {
		return new(frame), err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if err = gob.NewEncoder(conn).Encode(req); err == nil && input != nil {
		go func() {
			_, _ = io.Copy(conn, input) // the keeper need not read it all
			_ = conn.(*net.UnixConn).CloseWrite()
		}()
	}
	for frames := gob.NewDecoder(conn); err == nil; {
		f := new(frame)
		if err = frames.Decode(f); err != nil {
			break
		} else if f.Last {
			return f, f.err()
		} else if err := each(f); err != nil {
			return f, err
		}
	}
	if ctx.Err() != nil {
		return new(frame), ctx.Err()
	}
	return new(frame), fault.Newf(container.ErrUnavailable, "lost the keeper of containers (%v)", err)
}

func (c *Client) ask(ctx context.Context, req *request) (*frame, error) {
	return c.call(ctx, req, nil, nil)
}

func (c *Client) do(ctx context.Context, req *request, input io.Reader, output io.Writer) error {
	_, err := c.call(ctx, req, input, func(f *frame) error {
		_, err := output.Write(f.Chunk.Data)
		return err
	})
	return err
}

var _ lifecycle.Runtime = (*Client)(nil)
