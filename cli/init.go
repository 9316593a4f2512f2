package cli

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"

	"github.com/spf13/cobra"

	"github.com/belay-run/belay/examples"
	"github.com/belay-run/belay/internal/suggest"
	"github.com/belay-run/belay/internal/workflow"
)

const defaultFile = "belay.yaml"

func templateNames() (names []string) {
	dirs, _ := examples.Templates.ReadDir(".") // they are compiled in
	for _, dir := range dirs {
		names = append(names, dir.Name())
	}
	return names
}

func (a *app) initCommand() *cobra.Command {
	var file string
	cmd := &cobra.Command{
		Use: "init [TEMPLATE]", Short: "Write a workflow to start from", Args: takes(0, 1), ValidArgs: templateNames(),
		Long: `Write a commented workflow. It never replaces a file. The templates are:

    hello           The default. It runs at once
    approval        A person has the last word
    fix-tests       An agent works until an npm project's tests pass
    best-of-three   Three models try, and the smallest change wins

The first two run offline on this machine's own programs. Where the local backend
does not work, they get an image for Docker: one that it has, or else ` + smallImage + `.`,
		Example: "  belay init\n  belay init fix-tests --output fix.yaml",
		RunE: func(cmd *cobra.Command, args []string) error {
			name := append(args, "hello")[0]
			text, err := examples.Templates.ReadFile(path.Join(name, defaultFile))
			if err != nil {
				return usagef("there is no template %q; %s", name, suggest.Hint(name, templateNames()))
			}
			text = a.fitToMachine(cmd.Context(), text)
			if file == "-" {
				_, err := a.stdout.Write(text)
				return err
			}
			if err := createFile(file, bytes.ReplaceAll(text, []byte(defaultFile), []byte(shellWord(file)))); err != nil {
				return err
			}
			fmt.Fprintf(a.stdout, "Wrote %s. Its first lines say what it needs. To run it: belay run %[1]s\n", shellWord(file))
			return nil
		},
	}
	cmd.Flags().StringVarP(&file, "output", "o", defaultFile, "write to this `file`, or to stdout for -")
	return needsRoot(cmd)
}

func createFile(name string, content []byte) error {
	f, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if errors.Is(err, fs.ErrExist) {
		return usagef("%s exists already; name another file with --output", name)
	} else if err != nil {
		return usagef("cannot write the workflow: %w", err)
	}
	_, err = f.Write(content)
	if err = errors.Join(err, f.Close()); err != nil {
		_ = os.Remove(name)
	}
	return err
}

func (a *app) schemaCommand() *cobra.Command {
	return &cobra.Command{
		Use: "schema", Short: "Print the JSON Schema of workflows, for editors", Args: takes(0, 0),
		Long: `Print the JSON Schema of workflow files. Save it beside yours, and an editor with the
YAML language server completes and checks their keys once they start with this line:

    # yaml-language-server: $schema=belay.schema.json`,
		Example: "  belay schema > belay.schema.json",
		RunE: func(*cobra.Command, []string) error {
			_, err := io.WriteString(a.stdout, workflow.JSONSchema())
			return err
		},
	}
}
