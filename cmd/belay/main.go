// Command belay runs workflows in sandboxes, and resumes them from where they stopped.
package main

import (
	"os"

	"github.com/belay-run/belay/cli"
)

func main() { os.Exit(cli.Main()) }
