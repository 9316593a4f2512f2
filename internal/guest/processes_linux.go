package guest

import (
	"encoding/json"
	"io"
)

// printProcesses lists the sandbox's processes from inside, for where neither a sidecar nor the daemon can see them.
func printProcesses(w io.Writer) error {
	pids, err := sandboxProcs.AllButInit()
	if err != nil {
		return err
	}
	return json.NewEncoder(w).Encode(sandboxProcs.Describe(append(pids, "1")))
}
