package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"
	"strings"

	"github.com/docker/go-units"
	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/backends/local"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/guest"
	"github.com/belay-run/belay/state"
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
		detail = strings.Join(strings.Fields(err.Error()), " ") // a row of the table is one line
	}
	d.Checks = append(d.Checks, check{name, err == nil, detail})
	return err == nil
}

func (a *app) doctorCommand() *cobra.Command {
	return needsRoot(a.jsonFlag(&cobra.Command{
		Use: "doctor", Short: "Check what this machine can run, and say how to mend the rest", Args: takes(0, 0),
		Long: `Check the state directory, and try each backend: start a sandbox, write a file in it
and take a snapshot. Nothing is downloaded.`,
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

	hasLocal := a.checkLocal(ctx, d, e.Store)
	hasDocker := checkDocker(ctx, d)
	switch {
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

func (a *app) checkLocal(ctx context.Context, d *diagnosis, store *state.Store) (works bool) {
	if err := a.probeLocal(store); err != nil {
		return d.add("local", "", err)
	}
	done, err := tryLocal(ctx, store.Dir())
	if err != nil {
		// The backend auto goes by the probe alone.
		return d.add("local", "", fmt.Errorf("%w; until that is mended, run workflows with --backend docker", err))
	}
	d.add("local", done, nil)
	for _, shortfall := range local.Shortfalls() {
		d.add("local", "", errors.New(shortfall))
	}
	return true
}

func checkDocker(ctx context.Context, d *diagnosis) (works bool) {
	cli, version, err := dialDocker(ctx)
	if err != nil {
		return d.add("docker", "", err)
	}
	defer cli.Close()
	daemon := fmt.Sprintf("version %s, API %s, %s/%s, at %s", version.Version, version.APIVersion, version.Os, version.Arch, cli.DaemonHost())
	var warnings []string
	done, err := tryDocker(ctx, cli, version.Arch, func(warning string) { warnings = append(warnings, warning) })
	if err != nil {
		return d.add("docker", "", fmt.Errorf("%w (%s)", err, daemon))
	}
	d.add("docker", done+"; "+daemon, nil)
	for _, warning := range slices.Compact(warnings) {
		d.add("docker", "", errors.New(warning))
	}
	return true
}
