package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"

	"github.com/docker/go-units"
	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/backends/local"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/guest"
	"github.com/belay-run/belay/internal/imageref"
)

type diagnosis struct {
	Checks []check `json:"checks"`
	// Backend is what auto would choose, if anything.
	Backend string `json:"backend,omitempty"`
}

type check struct {
	Name   string `json:"name"`
	OK     bool   `json:"ok"`
	Detail string `json:"detail"`
}

func (d *diagnosis) add(name, detail string, err error) bool {
	if err != nil {
		detail = err.Error()
	}
	d.Checks = append(d.Checks, check{name, err == nil, detail})
	return err == nil
}

func (a *app) doctorCommand() *cobra.Command {
	return needsRoot(a.jsonFlag(&cobra.Command{
		Use: "doctor", Short: "Check what this machine can run, and say how to mend the rest", Args: takes(0, 0),
		Example: "  belay doctor",
		RunE: func(cmd *cobra.Command, _ []string) error {
			d := a.diagnose(cmd.Context())
			err := a.report(d, func(w io.Writer) {
				var rows [][]string
				for _, c := range d.Checks {
					rows = append(rows, []string{map[bool]string{true: "ok", false: "no"}[c.OK], c.Name, c.Detail})
				}
				table(w, rows)
				if d.Backend != "" {
					fmt.Fprintf(w, "\nWorkflows will run on the %s backend.\n", d.Backend)
				}
			})
			if d.Backend == "" {
				return fault.Newf(container.ErrUnavailable, "no workflow can run here until the state directory and one backend are ok")
			}
			return err
		},
	}))
}

func (a *app) diagnose(ctx context.Context) *diagnosis {
	d := new(diagnosis)
	e, err := a.engine(ctx)
	if err != nil {
		d.add("state", "", err)
		return d
	}
	defer e.Store.Close()
	detail, err := checkStore(e.Store.Dir())
	usable := d.add("state", detail, err)

	initPath, err := guest.Locate(runtime.GOARCH)
	if err != nil {
		err = fmt.Errorf("%w, so sandboxes are slower and less confined; %s", err, guest.HowToInstall)
	}
	d.add("belay-init", initPath, err)

	hasLocal := d.add("local", "started a sandbox and ran a command in it", a.checkLocal(ctx, e))
	if hasLocal {
		for _, shortfall := range local.Shortfalls() {
			d.add("local", "", errors.New(shortfall))
		}
	}
	cli, version, err := dialDocker(ctx)
	if err == nil {
		defer cli.Close()
		detail = fmt.Sprintf("version %s, API %s, %s/%s, at %s", version.Version, version.APIVersion, version.Os, version.Arch, cli.DaemonHost())
	}
	switch hasDocker := d.add("docker", detail, err); {
	case usable && hasLocal:
		d.Backend = "local"
	case usable && hasDocker:
		d.Backend = "docker"
	}
	return d
}

func checkStore(dir string) (string, error) {
	var st unix.Statfs_t
	if err := unix.Statfs(dir, &st); err != nil {
		return "", err
	}
	if err := unix.Access(dir, unix.W_OK); err != nil {
		return "", fmt.Errorf("cannot write to %s (%w); set BELAY_HOME to a directory of your own", dir, err)
	}
	return fmt.Sprintf("%s, %s free", dir, units.BytesSize(float64(st.Bavail)*float64(st.Bsize))), nil
}

func (a *app) checkLocal(ctx context.Context, e *engine.Engine) error {
	if err := a.probeLocal(e.Store); err != nil {
		return err
	}
	backend, err := local.New(e.Store.Dir(), fmt.Sprint("doctor-", os.Getpid()), e.Store.Blobs(), local.WithWarnings(func(string) {}))
	if err != nil {
		return err
	}
	defer backend.Close()
	h, err := backend.Create(ctx, container.ContainerSpec{Image: imageref.Host})
	if err != nil {
		return err
	}
	chunks, results, err := backend.Exec(ctx, h, container.Cmd{Run: "exit 7"})
	if err != nil {
		return err
	}
	var output []byte
	for chunk := range chunks {
		output = append(output, chunk.Data...)
	}
	if result := <-results; result.Err != nil {
		return result.Err
	} else if result.ExitCode != 7 {
		return fmt.Errorf("a test command exited with %d: %s", result.ExitCode, output)
	}
	return nil
}
