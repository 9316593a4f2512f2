package integ

import (
	"bytes"
	"context"
	"crypto/rand"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"syscall"
	"time"

	"github.com/belay-run/belay/internal/ctxio"
)

var patience = flag.Duration("patience", 15*time.Minute, "how long a process that a test starts may live")

// markEnv is inherited by all that the tests start.
const markEnv = "STARTED_BY_TESTS"

// endHungProcesses keeps a hang from taking the whole suite's time and saying nothing.
// A process that is too old gets SIGQUIT, so that its test fails with its stacks, and
// later SIGKILL. Stopping reports whether there was any.
func endHungProcesses() (stop func() (found bool)) {
	mark := rand.Text()
	_ = os.Setenv(markEnv, mark) // which fails only for a bad name
	ctx, cancel := context.WithCancel(context.Background())
	var watcher sync.WaitGroup
	var found bool
	watcher.Go(func() {
		const interval = 10 * time.Second
		var ages map[string]time.Duration
		for ctxio.Sleep(ctx, interval) == nil {
			before := ages
			ages = map[string]time.Duration{}
			for _, dir := range processesWhose("environ", markEnv+"="+mark) {
				ages[dir] = before[dir] + interval
				if over := ages[dir] - *patience; over > 2*interval {
					endHung(dir, syscall.SIGKILL)
				} else if over > 0 {
					endHung(dir, syscall.SIGQUIT)
					found = true
				}
			}
		}
	})
	return func() bool { cancel(); watcher.Wait(); return found }
}

// endHung signals the process that has a directory in /proc. Where it works tells its test.
func endHung(dir string, signal syscall.Signal) {
	line, _ := os.ReadFile(filepath.Join(dir, "cmdline"))
	cwd, _ := os.Readlink(filepath.Join(dir, "cwd"))
	fmt.Printf("--- HUNG: %.200q in %s\n", bytes.ReplaceAll(line, []byte{0}, []byte(" ")), cwd)
	if pid, err := strconv.Atoi(filepath.Base(dir)); err == nil {
		_ = syscall.Kill(pid, signal) // it may have just ended
	}
}
