package cli

import (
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
	"github.com/belay-run/belay/internal/durable"
)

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
		Example: "  belay export nightly build --output app.tar --tag app:nightly   # for docker load\n" +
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
			case file == "-" && a.json:
				return usagef("--output - writes an archive to stdout; leave out --json")
			case file == "-" && isTerminal(os.Stdout):
				return usagef("--output - writes an archive to stdout; pipe it somewhere")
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
