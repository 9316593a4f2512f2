package dockerapi

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/docker/docker/api/types"
	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/versions"
	"github.com/docker/docker/pkg/stdcopy"

	"github.com/belay-run/belay/server/dockerapi/internal/daemon"
)

// clientOn frames stdout and stderr, unless they are one terminal's.
func (x *exchange) clientOn(w io.Writer, terminal bool) (_ daemon.Client, contentType string) {
	if terminal {
		return daemon.Client{Stdout: w, Stderr: w}, types.MediaTypeRawStream
	}
	if contentType = types.MediaTypeMultiplexedStream; versions.LessThan(x.version, "1.42") {
		contentType = types.MediaTypeRawStream
	}
	return daemon.Client{Stdout: stdcopy.NewStdWriter(w, stdcopy.Stdout), Stderr: stdcopy.NewStdWriter(w, stdcopy.Stderr)}, contentType
}

// hijack is a daemon.Connect that takes over the connection.
func (x *exchange) hijack(terminal bool) (daemon.Client, error) {
	conn, buffered, err := http.NewResponseController(x.w).Hijack()
	if err != nil {
		return daemon.Client{}, err
	}
	// What the server has read ahead is taken out of its reader, which would end the request at the end of the input.
	ahead, _ := buffered.Peek(buffered.Reader.Buffered())
	keep := context.AfterFunc(x.Context(), func() { _ = conn.Close() })
	x.hangUp = func() {
		keep()
		// Closing with input unread would reset the connection, and the client could lose output.
		if half, ok := conn.(interface{ CloseWrite() error }); ok && half.CloseWrite() == nil {
			_ = conn.SetReadDeadline(time.Now().Add(time.Second))
			_, _ = io.Copy(io.Discard, conn)
		}
		_ = conn.Close()
	}
	client, contentType := x.clientOn(conn, terminal)
	client.In = io.MultiReader(bytes.NewReader(ahead), conn)
	head := "200 OK"
	if x.status = http.StatusOK; x.Request.Header.Get("Upgrade") != "" {
		x.status, head = http.StatusSwitchingProtocols, "101 UPGRADED\r\nConnection: Upgrade\r\nUpgrade: tcp"
	}
	_, err = fmt.Fprintf(conn, "HTTP/1.1 %s\r\nContent-Type: %s\r\n\r\n", head, contentType)
	return client, err
}

func (s *Server) attach(x *exchange) error {
	if _, err := io.Copy(io.Discard, io.LimitReader(x.Body, maxJSONBytes)); err != nil { // some clients send one, and it is no input
		return err
	}
	return s.daemon.Attach(x.Context(), x.id, container.AttachOptions{
		Stream: x.is("stream"), Logs: x.is("logs"), Stdin: x.is("stdin"), Stdout: x.is("stdout"), Stderr: x.is("stderr"), DetachKeys: x.param("detachKeys"),
	}, x.hijack)
}

func (s *Server) logs(x *exchange) (err error) {
	opts := daemon.LogOptions{Stdout: x.is("stdout"), Stderr: x.is("stderr"), Follow: x.is("follow"), Timestamps: x.is("timestamps")}
	if opts.Tail, err = strconv.Atoi(x.param("tail")); err != nil {
		opts.Tail = -1 // "all"
	}
	if opts.Since, opts.Until, err = x.period(); err != nil {
		return err
	}
	return s.daemon.Logs(x.Context(), x.id, opts, func(terminal bool) (daemon.Client, error) {
		client, contentType := x.clientOn(x, terminal)
		x.begin(contentType)
		return client, nil
	}, x.flush)
}

func resizing(do func(ctx context.Context, id string, rows, columns uint) error) func(*exchange) error {
	return func(x *exchange) error {
		rows, err := strconv.ParseUint(x.param("h"), 10, 32)
		columns, failed := strconv.ParseUint(x.param("w"), 10, 32)
		if err != nil || failed != nil {
			return invalid("the parameters h and w must be whole numbers, not %q and %q", x.param("h"), x.param("w"))
		}
		return x.done(http.StatusOK, do(x.Context(), x.id, uint(rows), uint(columns)))
	}
}

func (s *Server) createExec(x *exchange) error {
	opts, err := decode[container.ExecOptions](x)
	if err != nil {
		return err
	}
	id, err := s.daemon.CreateExec(x.id, opts)
	return reply(x, http.StatusCreated, container.ExecCreateResponse{ID: id}, err)
}

func (s *Server) startExec(x *exchange) error {
	opts, err := decode[container.ExecStartOptions](x)
	if err != nil {
		return err
	}
	return x.done(http.StatusOK, s.daemon.StartExec(x.Context(), x.id, opts, x.hijack))
}

func (s *Server) inspectExec(x *exchange) error {
	found, err := s.daemon.InspectExec(x.id)
	return reply(x, http.StatusOK, found, err)
}
