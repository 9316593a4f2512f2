// Command belay-init is the small static program that belay runs inside sandboxes.
package main

import (
	"os"

	"github.com/belay-run/belay/internal/guest"
)

func main() { os.Exit(guest.Main()) }
