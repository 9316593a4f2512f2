package splice

import (
	"net"
	"os"
	"syscall"
	"testing"
)

// scripted fails with each of its errors in turn. For a nil one, it yields a connection.
type scripted struct {
	net.Listener
	results []error
}

func (l *scripted) Accept() (net.Conn, error) {
	err := l.results[0]
	if l.results = l.results[1:]; err != nil {
		return nil, &net.OpError{Op: "accept", Err: err}
	}
	conn, _ := net.Pipe()
	return conn, nil
}

func (*scripted) Close() error { return nil }

func TestServeOutlastsALackOfDescriptors(t *testing.T) {
	listener := &scripted{results: []error{os.NewSyscallError("accept", syscall.EMFILE), syscall.ENFILE, nil, net.ErrClosed}}
	var served bool
	Serve(t.Context(), listener, func(net.Conn) { served = true })
	if !served {
		t.Error("the connection that came after the failures was not served")
	}
}
