package sandbox

import (
	"strings"
	"time"
)

// PersistFreezing calls freeze again while it fails as runc's does on cgroup v1. That gives up
// after some 300 ms, which is too soon for a process that waits for a busy disk or CPU.
func PersistFreezing(freeze func() error) error {
	for deadline := time.Now().Add(30 * time.Second); ; time.Sleep(20 * time.Millisecond) {
		if err := freeze(); err == nil || !strings.Contains(err.Error(), "unable to freeze") || time.Now().After(deadline) {
			return err
		}
	}
}
