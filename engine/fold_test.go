package engine

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/state"
)

// journalOf makes records of lines that each have a type, a space and JSON.
func journalOf(lines ...string) (records []state.Record) {
	for i, line := range lines {
		kind, data, _ := strings.Cut(line, " ")
		records = append(records, state.Record{Seq: i + 1, Time: time.Unix(int64(i+1), 0), Type: kind, Data: json.RawMessage(data)})
	}
	return records
}

const (
	startLine  = `run_started {"steps": ["a", "b"]}`
	attachLine = `run_attached {"backend": "local"}`
)

func began(step string, kind Kind) string {
	return fmt.Sprintf(`step_started {"step": %q, "kind": %q}`, step, kind)
}

func ended(step string, status Status) string {
	return fmt.Sprintf(`step_ended {"step": %q, "status": %q}`, step, status)
}

func stoppedAs(status Status) string { return fmt.Sprintf(`run_stopped {"status": %q}`, status) }

// forkLine is the first record of a fork, which has the given fields and inherits some lines.
func forkLine(fields string, inherited ...string) string {
	data, _ := json.Marshal(journalOf(inherited...)) // the lines are JSON
	return fmt.Sprintf(`run_started {%s "steps": ["a", "b"], "inherited": %s}`, fields, data)
}

// summary has the status of the run, and those of each step and its attempts.
func summary(run *Run) string {
	text := string(run.Status) + ":"
	for _, step := range run.Steps {
		var attempts []Status
		for _, attempt := range step.Attempts {
			attempts = append(attempts, attempt.Status)
		}
		text += fmt.Sprintf(" %s=%s%v", step.ID, step.Status, attempts)
	}
	return text
}

func TestFold(t *testing.T) {
	for _, test := range []struct {
		name  string
		lines []string
		want  string
	}{
		{name: "a new run", want: "running: a=pending[] b=pending[]"},
		{name: "a skipped step has no attempt",
			lines: []string{ended("a", Skipped), began("b", KindRun), ended("b", Succeeded), stoppedAs(Succeeded)},
			want:  "succeeded: a=skipped[] b=succeeded[succeeded]"},
		{name: "a retry",
			lines: []string{began("a", KindRun), ended("a", Failed), began("a", KindRun)},
			want:  "running: a=running[failed running] b=pending[]"},
		{name: "a resume after a crash",
			lines: []string{began("a", KindRun), attachLine},
			want:  "running: a=interrupted[interrupted] b=pending[]"},
		{name: "a takeover by another worker",
			lines: []string{began("a", KindRun), began("a", KindRun)},
			want:  "running: a=running[interrupted running] b=pending[]"},
		{name: "a cancelled run",
			lines: []string{began("a", KindRun), stoppedAs(Cancelled)},
			want:  "cancelled: a=interrupted[interrupted] b=pending[]"},
		{name: "a gate goes on with its attempt",
			lines: []string{began("a", KindGate), began("a/1", KindAttempt), attachLine, began("a", KindGate)},
			want:  "running: a=running[running] a/1=interrupted[interrupted] b=pending[]"},
		{name: "what holds a question waits, and a command beside it does not",
			lines: []string{
				began("a", KindGate), began("a/ask", KindApprove), `approval_asked {"step": "a/ask"}`,
				began("a/run", KindRun), stoppedAs(Waiting),
			},
			want: "waiting: a=waiting[waiting] a/ask=waiting[waiting] a/run=interrupted[interrupted] b=pending[]"},
		{name: "branches are listed by number, and by arrival if they have names",
			lines: []string{
				ended("a/10", Skipped), ended("a/2", Skipped), ended("a/9", Skipped), ended("b/z", Skipped), ended("b/y", Skipped),
			},
			want: "running: a=pending[] a/2=skipped[] a/9=skipped[] a/10=skipped[] b=pending[] b/z=skipped[] b/y=skipped[]"},
		{name: "rejected branches are open again once their fan-out has failed",
			lines: []string{began("a", KindFanOut), began("a/0", KindBranch), ended("a/0", Rejected), ended("a", Failed)},
			want:  "running: a=failed[failed] a/0=failed[rejected] b=pending[]"},
		{name: "a gate's rejected attempts stay so",
			lines: []string{began("a", KindGate), began("a/1", KindAttempt), ended("a/1", Rejected), ended("a", Failed)},
			want:  "running: a=failed[failed] a/1=rejected[rejected] b=pending[]"},
	} {
		run, err := fold("r", journalOf(append([]string{startLine, attachLine}, test.lines...)...))
		testbed.Check(t, err)
		testbed.Equal(t, test.name, summary(run), test.want)
	}
}

func TestFoldOfAFork(t *testing.T) {
	run, err := fold("r", journalOf(forkLine("", attachLine, began("a", KindRun), ended("a", Succeeded), began("b", KindGate))))
	testbed.Check(t, err)
	testbed.Equal(t, "steps", summary(run), "running: a=succeeded[succeeded] b=interrupted[interrupted]")
	testbed.Equal(t, "backends with leftovers, which are the parent's", len(run.unswept), 0)
	testbed.Equal(t, "the last record", run.seq, 1)
}

func TestFoldRefuses(t *testing.T) {
	for _, test := range []struct {
		lines []string
		class error
		want  string
	}{
		{class: state.ErrDamaged, want: "it is empty"},
		{lines: []string{attachLine}, class: state.ErrDamaged, want: "record 1 cannot be a run_attached"},
		{lines: []string{startLine, startLine}, class: state.ErrDamaged, want: "record 2 cannot be a run_started"},
		{lines: []string{startLine, `step_ended {"step": 1}`}, class: state.ErrDamaged, want: "record 2"},
		{lines: []string{startLine, `novelty {}`}, class: state.ErrNewerFormat, want: `"novelty"`},
		{lines: []string{forkLine("", `novelty {}`)}, class: state.ErrNewerFormat, want: "upgrade belay"},
	} {
		_, err := fold("r", journalOf(test.lines...))
		testbed.WantErr(t, err, test.class, test.want)
	}
}

// These journals are as earlier releases wrote them, with no options in run_started and no options_set.
func TestFoldOfEarlierOptions(t *testing.T) {
	const (
		submitted = `run_submitted {"fleet": {"address": "t:1"}, "options": {"backend": "", "budget": {"usd": 2}}}`
		attached  = `run_attached {"backend": "docker", "runtime": "runsc", "max_snapshot_bytes": 9, "host_access": true, "budget": {"usd": 5}}`
	)
	all := Options{Backend: "docker", Runtime: "runsc", MaxSnapshotBytes: 9, HostAccess: true, Budget: Budget{USD: 5}}
	fleet := &Fleet{Address: "t:1"}
	for _, test := range []struct {
		name  string
		lines []string
		want  Options
	}{
		{name: "never attached", lines: []string{`run_started {"backend": "docker", "runtime": "runsc"}`},
			want: Options{Backend: "docker", Runtime: "runsc"}},
		{name: "attached", lines: []string{`run_started {"backend": "auto"}`, attached}, want: all},
		{name: "a fork", lines: []string{forkLine("", attached)}, want: all},
		{name: "a fork for another backend", lines: []string{forkLine(`"backend": "docker",`, attachLine)},
			want: Options{Backend: "docker"}},
		{name: "submitted", lines: []string{startLine, attachLine, submitted},
			want: Options{Backend: "local", Budget: Budget{USD: 2}, Fleet: fleet}},
		{name: "stopped on a worker",
			lines: []string{startLine, submitted, `run_attached {"backend": "local", "on_worker": true, "budget": {"usd": 2}}`, stoppedAs(Failed)},
			want:  Options{Backend: "local", Budget: Budget{USD: 2}, Fleet: fleet}},
		{name: "taken back", lines: []string{startLine, submitted, stoppedAs(Cancelled), attached}, want: all},
	} {
		run, err := fold("r", journalOf(test.lines...))
		testbed.Check(t, err)
		testbed.Equal(t, test.name+": options that differ", run.Options().changesTo(test.want), "")
		testbed.Equal(t, test.name+": budget", run.Budget, test.want.Budget)
	}
}

// randomLine is any record but a first, in whatever order: more than an engine would write.
func randomLine(random *rand.Rand) string {
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	step := path.Join(pick("a", "b"), pick("", "", "0", "1", "10", "2/x", "2/y"))
	return pick(
		began(step, Kind(pick("run", "approve", "gate", "fan_out", "branch"))),
		began(step, KindRun),
		ended(step, Status(pick("succeeded", "failed", "skipped", "rejected", "interrupted"))),
		fmt.Sprintf(`agent_used {"step": %q, "usage": {"input_tokens": %d}}`, step, random.IntN(100)),
		fmt.Sprintf(`%s {"step": %q}`, pick("approval_asked", "approval_given"), step),
		fmt.Sprintf(`branch_stopped {"fan_out": %q, "branch": 1}`, step),
		pick(attachLine, `run_submitted {"fleet": {"address": "t:1"}}`, `part_claimed {"token": "t"}`),
		stoppedAs(Status(pick("failed", "waiting", "cancelled"))),
	)
}

func TestFoldOfRandomJournals(t *testing.T) {
	for seed := range uint64(60) {
		random := rand.New(rand.NewPCG(seed, 0))
		lines := []string{startLine}
		for range 30 {
			lines = append(lines, randomLine(random))
		}
		records := journalOf(lines...)
		// live takes one record at a time, as a process that has the run does.
		live, err := fold("r", records[:1])
		testbed.Check(t, err)
		for i := 1; i < len(records); i++ {
			data, err := decodeRecord(&records[i])
			testbed.Check(t, err)
			live.apply(data, &records[i])
			live.listSteps()
			checkInvariants(t, live, records[i].Type == "run_stopped")
		}
		whole, err := fold("r", records)
		testbed.Check(t, err)
		testbed.Equal(t, "the run, read afresh", summary(whole), summary(live))
		if t.Failed() {
			t.Fatalf("seed %d:\n%s", seed, strings.Join(lines, "\n"))
		}
	}
}

func checkInvariants(t *testing.T, run *Run, justStopped bool) {
	t.Helper()
	listed := []string{"."}
	var tokens int64
	for _, step := range run.Steps {
		if !slices.Contains(listed, path.Dir(step.ID)) || slices.Contains(listed, step.ID) {
			t.Errorf("step %s is listed twice, or before the one that holds it", step.ID)
		}
		listed = append(listed, step.ID)
		tokens += step.Usage.Tokens()
		for i, attempt := range step.Attempts {
			if attempt.Status == Running && (justStopped || i < len(step.Attempts)-1 || step.Status != Running) {
				t.Errorf("attempt %d of step %s is still running", i+1, step.ID)
			}
		}
		if justStopped && step.Status == Running {
			t.Errorf("step %s is running in a run that has stopped", step.ID)
		}
	}
	testbed.Equal(t, "steps listed", len(run.Steps), len(run.byID))
	testbed.Equal(t, "the run's tokens", run.Usage.Tokens(), tokens)
}
