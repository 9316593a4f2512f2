package cli

import (
	"context"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/imageref"
	"github.com/belay-run/belay/internal/netrule"
	"github.com/belay-run/belay/server/mcp"
)

func (a *app) mcpCommand() *cobra.Command {
	config := mcp.Config{Version: version()}
	var network string
	cmd := &cobra.Command{
		Use: "mcp", Short: "Give an agent sandboxes, as an MCP server on stdio", Args: takes(0, 0),
		Long: `Serve the Model Context Protocol on stdin and stdout. The agent can create
sandboxes, run commands and use files in them, and checkpoint, compare, roll back
and fork them. Each sandbox is a run, so it outlives this process, and belay ls,
diff, cp, shell and export work on it. With --repo, belay apply brings its work
back to your checkout.`,
		Example: "  claude mcp add belay -- belay mcp --image golang:1.26 --repo . --allow proxy.golang.org",
		RunE: a.withEngine(func(ctx context.Context, e *engine.Engine, _ []string) (err error) {
			if _, err := netrule.ParseAll(config.Network.Allow); err != nil {
				return usagef("--allow: %w", err)
			}
			switch config.Network.Mode = container.NetworkMode(network); {
			case network != "none" && network != "full":
				return usagef("--network takes none or full, not %q; for a list of hosts, use --allow", network)
			case len(config.Network.Allow) > 0:
				config.Network.Mode = container.NetworkAllow
			}
			if len(config.Images) == 0 {
				if config.Images = []string{imageref.Host}; config.Backend == "docker" || a.probeLocal(e.Store) != nil {
					config.Images = []string{"debian:stable-slim"}
				}
			}
			if config.Repo != "" {
				if config.Repo, err = filepath.Abs(config.Repo); err != nil {
					return err
				}
			}
			if config.Copy != "" {
				if config.Copy, err = filepath.Abs(config.Copy); err != nil {
					return err
				}
			}
			e.Observe = func(event engine.Event) {
				if event.Kind == engine.EventWarning {
					a.progress.observe(event)
				}
			}
			return mcp.Serve(ctx, e, config, os.Stdin, os.Stdout)
		}),
	}
	cmd.Flags().StringArrayVar(&config.Images, "image", nil, "offer this `image` (repeatable; default: host, or debian:stable-slim on Docker)")
	cmd.Flags().StringVar(&config.Repo, "repo", "", "put the git checkout that holds this `directory` in each new sandbox, without what git ignores")
	cmd.Flags().StringVar(&config.Copy, "copy", "", "copy this `directory` to /workspace in each new sandbox")
	cmd.Flags().StringVar(&network, "network", "none", "none or full")
	cmd.Flags().StringArrayVar(&config.Network.Allow, "allow", nil, "let sandboxes reach this `host`, and no others (repeatable)")
	cmd.MarkFlagsMutuallyExclusive("network", "allow")
	backendFlag(cmd, &config.Backend, " (default auto)")
	return cmd
}
