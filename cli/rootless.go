package cli

import (
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/belay-run/belay/backends/local"
	"github.com/belay-run/belay/engine"
)

const needsRootKey = "needs root"

// needsRoot marks a command that, like each with a --backend flag, may touch local sandboxes.
func needsRoot(cmd *cobra.Command) *cobra.Command {
	cmd.Annotations = map[string]string{needsRootKey: ""}
	return cmd
}

// becomeRoot starts an ordinary user's command again in a user namespace, unless
// it is sure to use another backend: ssh, for one, would look for root's keys there.
func (a *app) becomeRoot(cmd *cobra.Command, args []string) {
	_, marked := cmd.Annotations[needsRootKey]
	if flag := cmd.Flags().Lookup("backend"); flag != nil {
		marked = !slices.Contains([]string{"docker", "fake"}, flag.Value.String())
		if marked && !flag.Changed && os.Geteuid() != 0 && (len(args) > 0 || cmd.Name() == "run") {
			marked = !a.usesOtherBackend(cmd, workflowFile(args))
		}
	}
	if marked {
		a.notRoot = local.Unshare()
	}
}

func (a *app) usesOtherBackend(cmd *cobra.Command, subject string) bool {
	if cmd.Name() == "run" {
		// A pipe can be read only once.
		if info, err := os.Stat(subject); err != nil || !info.Mode().IsRegular() {
			return false
		}
		wf, err := engine.LoadWorkflow(subject)
		return err != nil || wf.HasLab() && dockerAnswers(cmd.Context())
	}
	e, err := a.engine(cmd.Context())
	if err != nil {
		return false
	}
	defer e.Store.Close()
	id, _, _ := strings.Cut(subject, ":")
	run, err := e.Inspect(cmd.Context(), id)
	if err != nil {
		return false
	}
	backend := run.Backend
	if setsRunGoing := cmd.Flags().Lookup("temporal") != nil; setsRunGoing {
		backend = run.Options().Backend
	}
	return backend == "docker" || backend == "fake"
}
