// Package listen opens the sockets of belay's servers, and says what to do when it cannot.
package listen

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
)

func invalid(format string, args ...any) error {
	return fault.Newf(container.ErrInvalid, format, args...)
}

const maxSocketPath = len(syscall.RawSockaddrUnix{}.Path) - 1

// Socket listens on a Unix socket that only this user can open, in place of any that a dead
// process left. It changes the umask for a moment, so call it before files are being made.
func Socket(ctx context.Context, path string) (net.Listener, error) {
	// Being absolute, it also cannot name an abstract socket, which has no owner.
	path, err := filepath.Abs(strings.TrimPrefix(path, "unix://"))
	if err != nil {
		return nil, err
	} else if len(path) > maxSocketPath {
		return nil, invalid("the path %s is too long for a socket, which may have %d bytes; choose a shorter one", path, maxSocketPath)
	}
	if info, err := os.Lstat(path); err == nil {
		if info.Mode().Type() != fs.ModeSocket {
			return nil, invalid("%s exists and is not a socket; choose another path", path)
		}
		if conn, err := new(net.Dialer).DialContext(ctx, "unix", path); err == nil {
			_ = conn.Close()
			return nil, fault.Newf(container.ErrUnavailable, "a server is listening on %s already; stop it, or choose another path", path)
		} else if errors.Is(err, syscall.ECONNREFUSED) {
			_ = os.Remove(path) // or listening fails
		}
	}
	defer syscall.Umask(syscall.Umask(0o177))
	listener, err := new(net.ListenConfig).Listen(ctx, "unix", path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, invalid("the directory %s does not exist; make it, or choose another path", filepath.Dir(path))
	}
	return listener, err
}

// TCP listens on host:port.
func TCP(ctx context.Context, address string) (net.Listener, error) {
	address = strings.TrimPrefix(address, "tcp://")
	if _, _, err := net.SplitHostPort(address); err != nil {
		return nil, invalid("%q is no address to listen on; write host:port, or :port for all hosts", address)
	}
	return new(net.ListenConfig).Listen(ctx, "tcp", address)
}

// TLS names PEM files.
type TLS struct {
	Cert, Key string
	// ClientCA, if set, must have signed each client's certificate.
	ClientCA string
}

// Config reads the files.
func (files TLS) Config() (*tls.Config, error) {
	pair, err := tls.LoadX509KeyPair(files.Cert, files.Key)
	if err != nil {
		return nil, invalid("cannot use the certificate %s with the key %s: %w", files.Cert, files.Key, err)
	}
	config := &tls.Config{Certificates: []tls.Certificate{pair}, MinVersion: tls.VersionTLS12}
	if files.ClientCA != "" {
		config.ClientAuth = tls.RequireAndVerifyClientCert
		config.ClientCAs, err = Authorities(files.ClientCA)
	}
	return config, err
}

// Authorities reads the certificates in a PEM file.
func Authorities(file string) (*x509.CertPool, error) {
	pool := x509.NewCertPool()
	if text, err := os.ReadFile(file); err != nil {
		return nil, invalid("%w", err)
	} else if !pool.AppendCertsFromPEM(text) {
		return nil, invalid("%s has no certificate in PEM form", file)
	}
	return pool, nil
}
