package mcp

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
)

// checkNetwork is for a sandbox that an earlier server may have made, with other flags. It keeps the network
// that it was made with. So it is refused if that reaches more than this server allows, and warned of if less.
func (s *server) checkNetwork(run *engine.Run) error {
	wf, err := run.Workflow()
	if err != nil {
		return err
	}
	has, allowed := wf.Network("main"), s.config.Network
	if !covers(allowed, has) {
		return fmt.Errorf("sandbox %s was made with %s, and this server has %s; create another sandbox, or start the server with %[2]s",
			run.ID, networkFlags(has), networkFlags(allowed))
	}
	if !covers(has, allowed) && s.engine.Observe != nil {
		message := fmt.Sprintf("sandbox %s keeps the %s that it was made with; only new ones get %s", run.ID, networkFlags(has), networkFlags(allowed))
		s.engine.Observe(engine.Event{Kind: engine.EventWarning, Run: run.ID, Message: message})
	}
	return nil
}

// covers reports whether wide reaches all that narrow does. It compares allowlists entry by entry, as text.
func covers(wide, narrow container.Network) bool {
	if wide.Mode == container.NetworkFull {
		return true
	}
	if narrow.Mode == container.NetworkFull {
		return false
	}
	return !slices.ContainsFunc(narrow.Allow, func(entry string) bool { return !slices.Contains(wide.Allow, entry) })
}

func networkFlags(network container.Network) string {
	if len(network.Allow) > 0 {
		return "--allow " + strings.Join(network.Allow, " --allow ")
	}
	return "--network " + string(cmp.Or(network.Mode, container.NetworkNone))
}
