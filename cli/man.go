package cli

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

func (a *app) manCommand() *cobra.Command {
	return &cobra.Command{
		Use: "man DIR", Short: "Write a manual page for each command", Args: takes(1, 1),
		Example: "  belay man ~/.local/share/man/man1",
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := os.MkdirAll(args[0], 0o777); err != nil {
				return usagef("cannot write the pages: %w", err)
			}
			if err := writePages(args[0], cmd.Root()); err != nil {
				return usagef("cannot write the pages: %w", err)
			}
			return nil
		},
	}
}

func writePages(dir string, cmd *cobra.Command) error {
	for _, sub := range cmd.Commands() {
		if sub.IsAvailableCommand() {
			if err := writePages(dir, sub); err != nil {
				return err
			}
		}
	}
	return os.WriteFile(filepath.Join(dir, pageName(cmd)+".1"), []byte(manPage(cmd)), 0o666)
}

func pageName(cmd *cobra.Command) string { return strings.ReplaceAll(cmd.CommandPath(), " ", "-") }

var roff = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "~", `\(ti`, "\n.", "\n\\&.").Replace

// manPage is not cobra's, which drops the names of flags' values and what subcommands do.
func manPage(cmd *cobra.Command) string {
	var page strings.Builder
	add := func(format string, args ...any) { fmt.Fprintf(&page, format+"\n", args...) }
	add(".TH %q 1 \"\" %q\n.SH NAME\n%s \\- %s", strings.ToUpper(pageName(cmd)), "belay "+version(), roff(pageName(cmd)), roff(cmd.Short))
	synopsis := cmd.UseLine()
	if !cmd.HasParent() {
		synopsis = "belay COMMAND [flags]"
	}
	add(".SH SYNOPSIS\n.B %s\n.SH DESCRIPTION", roff(synopsis))
	for paragraph := range strings.SplitSeq(strings.TrimSpace(cmp.Or(cmd.Long, cmd.Short+".")), "\n\n") {
		if paragraph != strings.TrimLeft(paragraph, " \t") {
			paragraph = ".EX\n" + roff(paragraph) + "\n.EE"
		} else {
			paragraph = roff(paragraph)
		}
		add(".PP\n%s", paragraph)
	}
	if cmd.HasAvailableSubCommands() {
		add(".SH COMMANDS")
	}
	for _, sub := range cmd.Commands() {
		if sub.IsAvailableCommand() {
			add(".TP\n.BR %s (1)\n%s", roff(pageName(sub)), roff(sub.Short))
		}
	}
	add(".SH OPTIONS")
	for _, flags := range []*pflag.FlagSet{cmd.LocalFlags(), cmd.InheritedFlags()} {
		flags.VisitAll(func(flag *pflag.Flag) {
			value, usage := pflag.UnquoteUsage(flag)
			names := "--" + flag.Name
			if flag.Shorthand != "" {
				names = "-" + flag.Shorthand + ", " + names
			}
			if flag.Value.Type() == "duration" || flag.Value.Type() == "string" && flag.DefValue != "" {
				usage += " (default " + flag.DefValue + ")"
			}
			add(".TP\n\\fB%s\\fR \\fI%s\\fR\n%s", roff(names), roff(value), roff(usage))
		})
	}
	add(".SH EXAMPLES\n.EX\n%s\n.EE", roff(strings.TrimSpace(strings.ReplaceAll(cmd.Example, "\n  ", "\n"))))
	if cmd.HasParent() {
		add(".SH SEE ALSO\n.BR %s (1)", roff(pageName(cmd.Parent())))
	}
	return page.String()
}
