package testbed

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"testing"
)

// binDir is where make puts what it builds.
func binDir() string {
	_, source, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(source), "..", "..", "bin")
}

// Tool returns the path of a server that "make tools" builds.
func Tool(t testing.TB, name string) string {
	t.Helper()
	program := filepath.Join(binDir(), "tools", name)
	_, err := os.Stat(program)
	Need(t, name+" (make tools builds it)", err)
	return program
}

// FreeAddress returns one on loopback where nothing listened a moment ago. Its port
// is below the ephemeral ones, so that no connection takes it meanwhile.
func FreeAddress(t testing.TB) string {
	t.Helper()
	for {
		if listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", fmt.Sprint("127.0.0.1:", 10000+rand.N(10000))); err == nil {
			Check(t, listener.Close())
			return listener.Addr().String()
		}
	}
}
