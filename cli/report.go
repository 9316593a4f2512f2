package cli

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"regexp"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/belay-run/belay/internal/printable"
)

// report writes a command's result: as JSON if that was asked for, else by calling text.
func (a *app) report(result any, text func(io.Writer)) error {
	a.progress.close()
	out := bufio.NewWriter(a.stdout)
	if !a.json {
		text(out)
		return out.Flush()
	}
	data, err := json.MarshalIndent(result, "", "  ")
	if err != nil {
		return err
	}
	fmt.Fprintln(out, printable.JSON(data))
	return out.Flush()
}

// table aligns rows of cells, any of which may have come from a sandbox.
func table(w io.Writer, rows [][]string) {
	var aligned strings.Builder
	tw := tabwriter.NewWriter(&aligned, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for _, cell := range row {
			fmt.Fprint(tw, printable.Line(cell), "\t")
		}
		fmt.Fprintln(tw)
	}
	_ = tw.Flush() // a Builder does not fail
	for line := range strings.Lines(aligned.String()) {
		fmt.Fprintln(w, strings.TrimRight(line, " \n"))
	}
}

// brief rounds a duration to what is worth reading.
func brief(d time.Duration) string {
	switch {
	case d < time.Second:
		return d.Round(time.Millisecond).String()
	case d < time.Minute:
		return d.Round(100 * time.Millisecond).String()
	}
	return d.Round(time.Second).String()
}

var plainWord = regexp.MustCompile(`^[\w./:@%+,=-]+$`)

// shellWord quotes text for a command that the user may paste.
func shellWord(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(printable.Line(text), "'", `'\''`) + "'"
}

func oneLine(text string) string { return strings.Join(strings.Fields(text), " ") }

// clip shortens text to width characters.
func clip(text string, width int) string {
	if runes := []rune(text); len(runes) > width {
		return string(runes[:max(0, width-1)]) + "…"
	}
	return text
}

func count(n int, noun string) string {
	switch {
	case n == 1:
	case strings.HasSuffix(noun, "x"):
		noun += "es"
	default:
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}
