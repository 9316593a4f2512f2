package bridge

import (
	"errors"
	"fmt"
	"os"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/backends/local/internal/host"
)

// namespace is a network namespace, which lasts at least until it is closed.
type namespace struct {
	file *os.File
	*netlink.Handle
}

func newNamespace() (*namespace, error) {
	n := new(namespace)
	err := host.OnDisposableThread(func() (err error) {
		if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
			return os.NewSyscallError("unshare", err)
		}
		if n.file, err = os.Open("/proc/thread-self/ns/net"); err != nil {
			return err
		}
		if n.Handle, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
			return errors.Join(err, n.file.Close())
		}
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("make a network namespace: %w", err)
	}
	return n, n.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: 1}})
}

// do calls fn inside. Sockets that it makes stay there.
func (n *namespace) do(fn func() error) error { return host.InNamespace(n.file, unix.CLONE_NEWNET, fn) }

func (n *namespace) close() {
	n.Close()
	_ = n.file.Close()
}
