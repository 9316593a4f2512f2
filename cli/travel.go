package cli

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/opencontainers/go-digest"
	"github.com/spf13/cobra"

	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/durable"
	"github.com/belay-run/belay/internal/printable"
)

func (a *app) diffCommand() *cobra.Command {
	var at engine.Point
	var opts engine.DiffOptions
	var patch, all bool
	cmd := &cobra.Command{
		Use: "diff RUN STEP", Short: "Show which files a step changed", Args: takes(2, 2),
		Long: `List the files that a step added (A), modified (M) or deleted (D). With --patch,
write the changes below the working directory as a patch that git apply takes.`,
		Example: "  belay diff nightly fix\n  belay diff nightly fix --patch | git apply",
		RunE: a.withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			if at.Run, at.Step = args[0], args[1]; all {
				opts.Since = engine.Start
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

type exported struct {
	Image  string        `json:"image"`
	Digest digest.Digest `json:"digest"`
	File   string        `json:"file,omitempty"`
}

func (a *app) exportCommand() *cobra.Command {
	var at engine.Point
	var file, tag, push string
	cmd := &cobra.Command{
		Use: "export RUN STEP (--output FILE | --push REF)", Short: "Make an image of the files after a step", Args: takes(2, 2),
		Long: `Make an OCI image of the sandbox's image and the files after a step, with the
sandbox's entrypoint, command, environment, user and working directory.`,
		Example: "  belay export nightly build --output app.tar --tag app:nightly && docker load < app.tar\n" +
			"  belay export nightly build --push ghcr.io/me/app:nightly",
		RunE: a.withEngine(func(ctx context.Context, e *engine.Engine, args []string) (err error) {
			at.Run, at.Step = args[0], args[1]
			result := exported{Image: cmp.Or(tag, defaultTag(at)), File: file}
			export := func(w io.Writer) (err error) {
				result.Digest, err = e.Export(ctx, at, result.Image, w)
				return err
			}
			switch {
			case push != "":
				result.Image, err = e.Push(ctx, at, push)
				result.Digest = digest.Digest(result.Image[strings.IndexByte(result.Image, '@')+1:])
			case file == "-" && (a.json || isTerminal(os.Stdout)):
				return usagef("--output - writes an archive to stdout; pipe it somewhere, and leave out --json")
			case file == "-":
				return export(a.stdout)
			default:
				err = replaceFile(file, export)
			}
			if err != nil {
				return err
			}
			return a.report(result, func(w io.Writer) { fmt.Fprintln(w, result.Image) })
		}),
	}
	cmd.Flags().StringVarP(&file, "output", "o", "", "write an archive for docker load to this `file`, or to stdout for -")
	cmd.Flags().StringVar(&tag, "tag", "", "the image's `name` in the archive (default belay/RUN:STEP)")
	cmd.Flags().StringVar(&push, "push", "", "push to this registry `reference`, with Docker's credentials")
	cmd.MarkFlagsOneRequired("output", "push")
	cmd.MarkFlagsMutuallyExclusive("output", "push")
	cmd.MarkFlagsMutuallyExclusive("tag", "push")
	pointFlags(cmd, &at)
	return a.jsonFlag(cmd)
}

func defaultTag(at engine.Point) string {
	clean := func(s string) string {
		return strings.Trim(regexp.MustCompile(`[^A-Za-z0-9]+`).ReplaceAllString(s, "-"), "-")
	}
	return fmt.Sprintf("belay/%s:%.128s", strings.ToLower(clean(at.Run)), cmp.Or(clean(at.Step), "step"))
}

// replaceFile leaves a file as it was unless write succeeds.
func replaceFile(name string, write func(io.Writer) error) error {
	if info, err := os.Stat(name); err == nil && !info.Mode().IsRegular() {
		return usagef("%s is not a regular file; name one, or - for stdout", name)
	}
	if _, err := os.Stat(filepath.Dir(name)); err != nil {
		return usagef("cannot write %s: %w", name, err)
	}
	return durable.WriteFile(filepath.Dir(name), func(w io.Writer) (string, error) { return name, write(w) })
}
