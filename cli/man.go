package cli

import (
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
	"github.com/spf13/pflag"
)

func (a *app) manCommand() *cobra.Command {
	return &cobra.Command{
		Use: "man DIR", Short: "Write a manual page for each command", Args: takes(1, 1),
		Example: "  belay man ~/.local/share/man/man1",
		RunE: func(_ *cobra.Command, args []string) error {
			root := new(app).root()
			root.DisableAutoGenTag = true
			asMarkdown(root)
			err := os.MkdirAll(args[0], 0o777)
			if err == nil {
				err = doc.GenManTree(root, &doc.GenManHeader{Section: "1", Source: "belay " + version(), Manual: "belay manual"}, args[0])
			}
			if err != nil {
				return usagef("cannot write the pages: %w", err)
			}
			return nil
		},
	}
}

// asMarkdown mends what pages are made from: flags' usages mark their values' names with backquotes, which are not for readers.
func asMarkdown(cmd *cobra.Command) {
	cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) {
		name, _ := pflag.UnquoteUsage(flag)
		flag.Usage = strings.Replace(flag.Usage, "`"+name+"`", "*"+name+"*", 1)
	})
	for _, sub := range cmd.Commands() {
		asMarkdown(sub)
	}
}
