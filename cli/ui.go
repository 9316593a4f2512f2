package cli

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/listen"
	"github.com/belay-run/belay/internal/tail"
	"github.com/belay-run/belay/server/ui"
)

func (a *app) uiCommand() *cobra.Command {
	var port int
	cmd := &cobra.Command{
		Use: "ui", Short: "Show the runs in a browser", Args: takes(0, 0),
		Long: `Serve a page with the runs, their steps, logs and changes, and print its address. It
listens on loopback only, and the address has a token: whoever has that can read,
approve, cancel and resume your runs. A run that is resumed there takes its secrets
from this command's environment, and goes on after this command has ended.`,
		Example: "  belay ui\n  belay ui --port 7878   # from another machine: ssh -L 7878:localhost:7878 HOST",
		RunE: a.withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
			if port < 0 || port > math.MaxUint16 {
				return usagef("--port takes a number up to %d", math.MaxUint16)
			}
			listener, err := listen.TCP(ctx, net.JoinHostPort("127.0.0.1", strconv.Itoa(port)))
			if errors.Is(err, syscall.EADDRINUSE) {
				return fmt.Errorf("port %d is taken; choose another, or leave --port out", port)
			} else if err != nil {
				return err
			}
			defer listener.Close()
			e.Observe = nil
			config := ui.Config{Engine: e, Token: rand.Text(), Resume: func(ctx context.Context, id string) error { return a.resumeApart(ctx, e, id) }}
			url := fmt.Sprintf("http://%s/#token=%s", listener.Addr(), config.Token)
			err = a.report(struct {
				URL string `json:"url"`
			}{url}, func(w io.Writer) { fmt.Fprintln(w, url) })
			if err != nil {
				return err
			}
			a.progress.note("open that address in a browser. Ctrl-C stops the page; runs go on")
			return listen.Serve(ctx, listener, ui.New(config), zerolog.New(os.Stderr).Level(zerolog.ErrorLevel))
		}),
	}
	cmd.Flags().IntVar(&port, "port", 0, "listen on this `port` (default: a free one)")
	return needsRoot(a.jsonFlag(cmd))
}

// resumeApart resumes a run in a process of its own, and returns once that has taken it up.
func (a *app) resumeApart(ctx context.Context, e *engine.Engine, id string) error {
	before, err := e.Inspect(ctx, id)
	if err != nil {
		return err
	}
	onWorkers := before.Options().Fleet != nil
	if wf, err := before.Workflow(); err == nil && !onWorkers {
		for _, secret := range wf.Secrets() {
			if _, set := os.LookupEnv(secret); !set {
				return usagef("it needs the secret %s; start belay ui again with that set, or use belay resume %s", secret, id)
			}
		}
	}
	said := tail.New(4 << 10)
	exited, err := startApart(said, ".", []string{"BELAY_STORE=" + a.location()}, "resume", fmt.Sprint("--detach=", onWorkers), "--", id)
	for ended := false; err == nil; {
		var failure error
		select {
		case failure = <-exited:
			ended = true
		case <-time.After(50 * time.Millisecond):
		}
		var now *engine.Run
		switch now, err = e.Inspect(ctx, id); {
		case err != nil:
		case now.Updated.After(before.Updated) && before.Status != engine.Running, ended && failure == nil:
			return nil
		case ended:
			return usagef("%s", strings.TrimPrefix(strings.TrimSpace(said.String()), "belay: "))
		}
	}
	return err
}
