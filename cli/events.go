package cli

import (
	"bytes"
	"cmp"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/cut"
)

func attemptName(e *engine.Event) string {
	if e.Attempt > 1 {
		return fmt.Sprintf("%s (attempt %d)", e.Step, e.Attempt)
	}
	return e.Step
}

// announcedKinds are those of the steps whose start is shown.
var announcedKinds = []engine.Kind{engine.KindRun, engine.KindAgent, engine.KindService, engine.KindSetup, engine.KindDeploy}

// observe shows an event of a run.
func (p *progress) observe(e engine.Event) {
	switch e.Kind {
	case engine.EventRunning:
		where := map[bool]string{false: "the ", true: "the workers' "}[p.onWorkers] + e.Message
		if e.Done == 0 {
			p.note("run %s, on %s backend", e.Run, where)
		} else {
			p.note("run %s, on %s backend: %d of %d steps are already committed", e.Run, where, e.Done, e.Total)
		}
	case engine.EventBusy:
		p.busy(e.Message, e.Done, e.Total)
	case engine.EventWarning:
		p.warn(e.Message)
	case engine.EventStepStarted:
		if slices.Contains(announcedKinds, e.StepKind) {
			p.line(cyan, "▸ "+attemptName(&e))
			p.running = append(p.running, e.Step)
			p.showRunning()
		}
	case engine.EventOutput:
		p.output(&e)
	case engine.EventConnection:
		// Programs retry, and one line for each destination is enough.
		if text := connectionText(e.Connection); !e.Connection.Allowed && !p.refused[text] && len(p.refused) < 100 {
			p.refused[text] = true
			p.warn(text)
		}
	case engine.EventStepEnded:
		p.stepEnded(&e)
	}
}

func connectionText(c container.Connection) string {
	text := map[bool]string{true: "allowed", false: "refused"}[c.Allowed] + " a connection to " + net.JoinHostPort(c.Host, strconv.Itoa(c.Port))
	if c.Reason != "" {
		text += map[bool]string{true: ", which failed: ", false: ": "}[c.Allowed] + c.Reason
	}
	return text
}

func (p *progress) showRunning() {
	if len(p.running) > 0 {
		p.busy(strings.Join(p.running[:min(len(p.running), 20)], ", "), 0, 0)
	}
}

type stepStream struct {
	step   string
	stream container.Stream
}

// maxUnfinishedBytes is how much of a line is held back. A longer line is shown as several.
const maxUnfinishedBytes = 16 << 10

// output passes a step's output on: as it is or, beside other steps, in whole lines behind its ID.
// The run goes on even if nobody is listening.
func (p *progress) output(e *engine.Event) {
	if !e.Concurrent {
		_ = p.passThrough(e.Output)
		return
	}
	key := stepStream{e.Step, e.Output.Stream}
	var out, rest []byte
	for line := range bytes.Lines(append(p.unfinished[key], e.Output.Data...)) {
		text, finished := bytes.CutSuffix(line, []byte("\n"))
		if !finished && len(line) <= maxUnfinishedBytes {
			rest = line
			break
		}
		if !finished {
			// The last character stays behind, so that the line's own end makes no empty line.
			text = cut.Head(line, len(line)-1)
			rest = line[len(text):]
		}
		out = fmt.Appendf(out, "%s | %s\n", e.Step, text)
	}
	p.unfinished[key] = rest
	if rest == nil {
		delete(p.unfinished, key)
	}
	_ = p.passThrough(container.IOChunk{Stream: key.stream, Data: out})
}

func (p *progress) stepEnded(e *engine.Event) {
	for _, stream := range []container.Stream{container.Stdout, container.Stderr} {
		if p.unfinished[stepStream{e.Step, stream}] != nil {
			p.output(&engine.Event{Step: e.Step, Concurrent: true, Output: container.IOChunk{Stream: stream, Data: []byte("\n")}})
		}
	}
	p.running = slices.DeleteFunc(p.running, func(step string) bool { return step == e.Step })
	p.showRunning()
	switch wrapper := e.StepKind == engine.KindAttempt || e.StepKind == engine.KindBranch; {
	case e.Status == engine.Rejected:
		p.line(yellow, fmt.Sprintf("✗ %s is rejected", e.Step))
	case wrapper, e.Status == engine.Failed && (e.StepKind == engine.KindGate || e.StepKind == engine.KindFanOut):
		// The steps inside have said it all.
	case e.Status == engine.Succeeded && e.Message != "":
		p.line(green, fmt.Sprintf("✓ %s (%s): %s", e.Step, brief(e.Took), e.Message))
	case e.Status == engine.Succeeded:
		p.line(green, fmt.Sprintf("✓ %s (%s)", e.Step, brief(e.Took)))
	case e.Status == engine.Skipped:
		p.line(dim, fmt.Sprintf("- %s skipped", e.Step))
	default:
		reason, _, _ := strings.Cut(cmp.Or(e.Message, string(e.Status)), ";") // the remedy follows, if the run stops here
		reason, _, _ = strings.Cut(reason, "\n")
		p.line(red, fmt.Sprintf("✗ %s (%s): %s", e.Step, brief(e.Took), reason))
	}
}
