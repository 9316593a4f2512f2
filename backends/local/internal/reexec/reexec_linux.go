package reexec

import (
	"os"

	"github.com/opencontainers/runc/libcontainer"

	"github.com/belay-run/belay/internal/guest"
)

// Holding returns the extra files for a copy that is to stay as PID 1 until
// lifeline ends. libcontainer lets nothing else through to this early a stage,
// so the signal is passing more files than any other process gets.
func Holding(lifeline *os.File) []*os.File { return []*os.File{lifeline, lifeline, lifeline} }

// holdingPipe is where libcontainer puts its own first descriptor after those of Holding.
const holdingPipe = "6"

func init() {
	pipe := os.Getenv("_LIBCONTAINER_INITPIPE")
	if len(os.Args) != 2 || os.Args[1] != "init" || pipe == "" {
		return
	}
	if pipe == holdingPipe && os.Getpid() == 1 {
		go func() {
			guest.Hold(os.NewFile(3, "lifeline"))
			os.Exit(0)
		}()
	}
	libcontainer.Init() // does not return
}
