package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/deployapi"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/printable"
)

func (a *app) deployCommand() *cobra.Command {
	var flags requestFlags
	var refresh bool
	cmd := a.jsonFlag(&cobra.Command{
		Use: "deploy (IMAGE | --file REQUEST)", Short: "Deploy a container, or update it with no downtime", Args: takes(0, 1),
		Long: `Deploy an image, from a registry or from an archive such as belay export writes, and
print its URL. An update starts beside the old version, and takes over only once it
is healthy; it replaces all of the old one's settings.

With no server named, one is started on this machine, and runs for as long as anything
is deployed. A server's token goes in BELAY_DEPLOY_TOKEN.`,
		Example: "  belay deploy nginx:1.27 --name web --port 8080:80 --health /",
		RunE: a.withOwnStore(func(ctx context.Context, e *engine.Engine, args []string) error {
			req, archive, err := flags.request(args)
			if err != nil {
				return err
			}
			return a.withDeployClient(ctx, e, func(client *deployapi.Client) error { return a.deploy(ctx, client, req, archive, refresh) })
		}),
	})
	flags.add(cmd)
	cmd.Flags().BoolVar(&refresh, "refresh", false, "pull the tag again, and update if it has moved")
	cmd.PersistentFlags().StringVar(&a.deployTo.URL, "server", "", "the deployment server's `URL` (default: $BELAY_DEPLOY_SERVER, or this machine's)")
	cmd.PersistentFlags().StringVar(&a.deployTo.Environment, "environment", "", "the environment's `name` or ID (default: $BELAY_DEPLOY_ENVIRONMENT, or your only one)")
	cmd.AddCommand(a.deployLsCommand(), a.deployLogsCommand(), a.deployAbortCommand(), a.deployRmCommand())
	return cmd
}

func (a *app) deploy(ctx context.Context, client *deployapi.Client, req *deployapi.Request, archive string, refresh bool) error {
	if archive != "" {
		a.progress.busy("sending the image", 0, 0)
		uploaded, err := client.Upload(ctx, func(w io.Writer) error {
			f, err := os.Open(archive)
			if err == nil {
				defer f.Close()
				_, err = io.Copy(w, f)
			}
			return err
		})
		if err != nil {
			return err
		}
		req.Image, req.Tag = uploaded.Image, uploaded.Tag
	}
	began := time.Now()
	d, err := client.Deploy(ctx, req, deployapi.DeployOptions{Refresh: refresh, Progress: func(phase string) {
		a.progress.busy("deploying "+req.Name, 0, 0)
		a.progress.line(cyan, "▸ "+strings.ReplaceAll(phase, "_", " "))
	}})
	if ctx.Err() != nil {
		a.next = "The server goes on with it. To stop it: belay deploy abort " + req.Name
	} else if errors.Is(err, container.ErrUnavailable) {
		a.next = "If it had begun, the next server finishes it or rolls it back. To see: belay deploy ls"
	}
	if err != nil {
		return err
	}
	if d.Outcome.UpdateType == "none" {
		a.progress.line(green, fmt.Sprintf("✓ %s runs this already", d.Name))
	} else {
		a.progress.line(green, fmt.Sprintf("✓ %s runs %s (%s)", d.Name, d.Image, brief(time.Since(began))))
	}
	return a.report(d, func(w io.Writer) {
		if d.URL != "" {
			fmt.Fprintln(w, printable.Line(d.URL))
		}
	})
}

// withDeployClient gives each of the server's refusals its exit status.
func (a *app) withDeployClient(ctx context.Context, e *engine.Engine, use func(*deployapi.Client) error) error {
	server, err := e.DeployServer(ctx)
	if err != nil {
		return err
	}
	err = use(&deployapi.Client{HTTP: server.Client, URL: server.URL, Token: server.Token, Environment: server.Environment})
	refused, ok := errors.AsType[*deployapi.Error](err)
	switch {
	case !ok:
		return err
	case refused.Code == deployapi.CodeFailed:
		if _, logs := refused.Explain(); logs != "" {
			a.next = "Its last output:\n" + printable.Text(strings.TrimRight(logs, "\n"))
		}
		return fault.Newf(engine.ErrFailed, "%w", err)
	case refused.Status == http.StatusUnauthorized:
		a.next = "Put a good token in BELAY_DEPLOY_TOKEN."
	case refused.Status >= http.StatusInternalServerError:
		return err
	}
	return usagef("%w", err)
}

func (a *app) deployLsCommand() *cobra.Command {
	return a.jsonFlag(&cobra.Command{
		Use: "ls", Short: "List deployments", Example: "  belay deploy ls", Args: takes(0, 0),
		RunE: a.withOwnStore(func(ctx context.Context, e *engine.Engine, _ []string) error {
			return a.withDeployClient(ctx, e, func(client *deployapi.Client) error {
				list, err := client.List(ctx)
				if err != nil {
					return err
				}
				rows := [][]string{{"NAME", "STATUS", "IMAGE", "URL"}}
				for _, d := range list.Containers {
					rows = append(rows, []string{d.Name, cmp.Or(d.Phase, d.Status), d.Image, d.URL})
				}
				return a.report(list.Containers, func(w io.Writer) { table(w, rows) })
			})
		}),
	})
}

func (a *app) deployLogsCommand() *cobra.Command {
	var tail int
	var follow bool
	cmd := &cobra.Command{
		Use: "logs NAME", Short: "Show a deployment's output", Example: "  belay deploy logs web --tail 20", Args: takes(1, 1),
		RunE: a.withOwnStore(func(ctx context.Context, e *engine.Engine, args []string) error {
			return a.withDeployClient(ctx, e, func(client *deployapi.Client) error {
				logs, err := client.Logs(ctx, args[0], tail, follow)
				if err != nil {
					return err
				}
				defer logs.Close()
				a.progress.guardTerminal()
				_, err = io.Copy(ctxio.WriterFunc(func(p []byte) (int, error) {
					return len(p), a.progress.passThrough(container.IOChunk{Stream: container.Stdout, Data: p})
				}), logs)
				if ctx.Err() != nil {
					return ctx.Err()
				}
				return err
			})
		}),
	}
	cmd.Flags().IntVar(&tail, "tail", -1, "only this many of the last `lines`")
	cmd.Flags().BoolVarP(&follow, "follow", "f", false, "wait for more")
	return cmd
}

func (a *app) deployAbortCommand() *cobra.Command {
	return &cobra.Command{
		Use: "abort NAME", Short: "Roll back the update that is under way", Example: "  belay deploy abort web", Args: takes(1, 1),
		RunE: a.withOwnStore(func(ctx context.Context, e *engine.Engine, args []string) error {
			return a.withDeployClient(ctx, e, func(client *deployapi.Client) error { return client.Abort(ctx, args[0]) })
		}),
	}
}

func (a *app) deployRmCommand() *cobra.Command {
	return &cobra.Command{
		Use: "rm NAME", Short: "Take a deployment down. Its named volumes stay", Example: "  belay deploy rm web", Args: takes(1, 1),
		RunE: a.withOwnStore(func(ctx context.Context, e *engine.Engine, args []string) error {
			return a.withDeployClient(ctx, e, func(client *deployapi.Client) error {
				a.progress.busy("removing "+args[0], 0, 0)
				return client.Remove(ctx, args[0])
			})
		}),
	}
}
