//go:build !linux

package guest

import (
	"fmt"
	"os"
)

// Main explains that this build of belay-init is of no use.
func Main() int {
	fmt.Fprintln(os.Stderr, "belay-init runs inside Linux sandboxes; build it with GOOS=linux")
	return 2
}
