package cli

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/printable"
)

func (a *app) diffCommand() *cobra.Command {
	var at engine.Point
	opts := engine.DiffOptions{CurrentDir: "."}
	var patch, all bool
	cmd := &cobra.Command{
		Use: "diff RUN STEP", Short: "Show which files a step changed", Args: takes(2, 2),
		Long: `List the files that a step added (A), modified (M) or deleted (D). With --patch,
write the changes to the repo, or else below the working directory, as a patch
that git apply takes. Files that git ignores stay out of it.`,
		Example: "  belay diff nightly fix\n  belay diff nightly fix --patch | git apply",
		RunE: a.withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			if at.Run, at.Step = args[0], args[1]; all {
				opts.Since = engine.Beginning
			}
			if patch {
				return e.Patch(ctx, at, opts, a.textOutput())
			}
			changes, err := e.Diff(ctx, at, opts)
			if err != nil {
				return err
			}
			return a.report(changes, func(w io.Writer) {
				for _, c := range changes {
					name := c.Path + map[bool]string{true: "/"}[c.Dir]
					if c.Volume != "" {
						name = c.Volume + ":" + name
					}
					fmt.Fprintln(w, strings.ToUpper(c.Op[:1]), printable.Line(name))
				}
			})
		}),
	}
	cmd.Flags().BoolVar(&patch, "patch", false, "write a patch")
	cmd.Flags().StringVar(&opts.Since, "since", "", "compare with the files after this `step`")
	cmd.Flags().BoolVar(&all, "all", false, "compare with the files before the first step")
	cmd.Flags().StringVar(&opts.Dir, "dir", "", "only what is below this `path`, which a patch's paths are relative to")
	pointFlags(cmd, &at)
	a.jsonFlag(cmd)
	cmd.MarkFlagsMutuallyExclusive("since", "all")
	cmd.MarkFlagsMutuallyExclusive("patch", "json")
	return cmd
}

// textOutput is stdout, for text from a sandbox. On a terminal, control characters are spelled out.
func (a *app) textOutput() io.Writer {
	var line []byte
	return ctxio.WriterFunc(func(p []byte) (int, error) {
		if a.progress.close(); !isTerminal(os.Stdout) {
			return a.stdout.Write(p)
		}
		line = append(line, p...)
		whole := bytes.LastIndexByte(line, '\n') + 1
		_, err := io.WriteString(a.stdout, printable.Text(string(line[:whole])))
		line = line[whole:]
		return len(p), err
	})
}
