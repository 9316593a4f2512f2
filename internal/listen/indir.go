package listen

import (
	"context"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
)

// pathIn names a socket in an open directory, however deep that is.
func pathIn(dir *os.File, name string) string {
	if runtime.GOOS != "linux" {
		return filepath.Join(dir.Name(), name)
	}
	return "/proc/self/fd/" + strconv.Itoa(int(dir.Fd())) + "/" + name
}

// SocketIn is Socket for a name in a directory, which must stay open until the listener is closed.
func SocketIn(ctx context.Context, dir *os.File, name string) (net.Listener, error) {
	return Socket(ctx, pathIn(dir, name))
}

// DialIn connects to a socket of SocketIn.
func DialIn(ctx context.Context, dir, name string) (net.Conn, error) {
	opened, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	defer opened.Close()
	return new(net.Dialer).DialContext(ctx, "unix", pathIn(opened, name))
}
