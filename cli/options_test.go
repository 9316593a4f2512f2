package cli

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/testbed"
)

// flagsOn parses the flags of a command that sets a run going, for a run that has the options in before.
func flagsOn(before engine.Options, args string) (engine.Options, error) {
	var flags optionFlags
	cmd := new(cobra.Command)
	flags.add(new(app), cmd, "")
	if err := cmd.ParseFlags(strings.Fields(args)); err != nil {
		return engine.Options{}, err
	}
	opts, err := flags.options()
	if err != nil {
		return opts, err
	}
	return flags.onTopOf(before, opts)
}

// Each flag reaches the engine's options, which the engine's own test follows from there, or is refused by name.
func TestNoFlagIsLost(t *testing.T) {
	t.Setenv("TEMPORAL_NAMESPACE", "")
	onWorkers := func() engine.Options {
		return engine.Options{Fleet: &engine.Fleet{Address: "t:1", Namespace: "n", Queue: "q"}}
	}
	tests := []struct {
		args   string
		before engine.Options
		want   engine.Options
		// refused is the flag that the error must name.
		refused string
	}{
		{args: "--backend docker", want: engine.Options{Backend: "docker"}},
		{args: "--runtime runsc", want: engine.Options{Runtime: "runsc"}},
		{args: "--no-cache", want: engine.Options{NoCache: true}},
		{args: "--no-cache=false"},
		{args: "--no-cache=false", before: engine.Options{NoCache: true}, refused: "--no-cache"},
		{args: "--allow-host-access", want: engine.Options{HostAccess: true}},
		{args: "--allow-host-access=false"},
		{args: "--allow-host-access=false", before: engine.Options{HostAccess: true}, refused: "--allow-host-access"},
		{args: "--max-snapshot-size 2KiB", want: engine.Options{MaxSnapshotBytes: 2048}},
		{args: "--max-snapshot-size 0", refused: "--max-snapshot-size"},
		{args: "--budget-usd 2.5 --budget-tokens 9", want: engine.Options{Budget: engine.Budget{USD: 2.5, Tokens: 9}}},
		{args: "--budget-usd 0", refused: "--budget-usd"},
		{args: "--budget-usd NaN", refused: "--budget-usd"},
		{args: "--budget-tokens 0", refused: "--budget-tokens"},

		{args: "--temporal t:1 --namespace n --queue q --detach", want: onWorkers()},
		{args: "--temporal t:1", before: onWorkers(), want: onWorkers()},
		{args: "--temporal t:1 --queue gpu", before: onWorkers(),
			want: engine.Options{Fleet: &engine.Fleet{Address: "t:1", Namespace: "n", Queue: "gpu"}}},
		{args: "--temporal t:2", before: onWorkers(),
			want: engine.Options{Fleet: &engine.Fleet{Address: "t:2", Namespace: "default", Queue: "belay"}}},
		{args: "--temporal none", before: onWorkers(), want: engine.Options{Fleet: new(engine.Fleet)}},
		{args: "--queue q", before: onWorkers(), refused: "--queue"},
		{args: "--temporal none --namespace n", refused: "--namespace"},
		{args: "--detach", before: onWorkers()},
		{args: "--detach=false"},
		{args: "--detach", refused: "--detach"},
		{args: "--detach --temporal none", before: onWorkers(), refused: "--detach"},
		{args: "--worker-timeout 5m", before: onWorkers(),
			want: engine.Options{Fleet: &engine.Fleet{Address: "t:1", Namespace: "n", Queue: "q", WorkerTimeout: 5 * time.Minute}}},
		{args: "--worker-timeout 5m", refused: "--worker-timeout"},
		{args: "--worker-timeout 0s", before: onWorkers(), refused: "--worker-timeout"},
	}
	var covered []string
	for _, test := range tests {
		covered = append(covered, strings.Fields(test.args)...)
		got, err := flagsOn(test.before, test.args)
		if test.refused != "" {
			if err == nil || exitStatus(err) != exitUsage || !strings.Contains(err.Error(), test.refused) {
				t.Errorf("%s: got the error %v, want one of usage that names %s", test.args, err, test.refused)
			}
			continue
		}
		testbed.Check(t, err)
		if got.Fleet != nil && test.want.Fleet != nil && *got.Fleet == *test.want.Fleet {
			got.Fleet = test.want.Fleet
		}
		testbed.Equal(t, test.args, got, test.want)
	}

	cmd := new(cobra.Command)
	new(optionFlags).add(new(app), cmd, "")
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		if !slices.Contains(covered, "--"+flag.Name) {
			t.Errorf("--%s has no row in this test", flag.Name)
		}
	})
}

// belayIn runs a command in this process, on the store in home.
func belayIn(t *testing.T, home string, args ...string) error {
	t.Helper()
	nowhere, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0)
	testbed.Check(t, err)
	defer nowhere.Close()
	a := &app{stdout: io.Discard, stderr: io.Discard, progress: newProgress(nowhere, nowhere)}
	defer a.progress.close()
	root := a.root()
	root.SetArgs(append(args, "--store", home))
	return root.ExecuteContext(t.Context())
}

func optionsOf(t *testing.T, home, id string) engine.Options {
	t.Helper()
	e, err := (&app{store: home, progress: newProgress(os.Stdout, os.Stderr)}).engine(t.Context())
	testbed.Check(t, err)
	defer e.Store.Close()
	run, err := e.Inspect(t.Context(), id)
	testbed.Check(t, err)
	return run.Options()
}

func TestEachCommandPassesItsFlagsOn(t *testing.T) {
	home, dir := t.TempDir(), t.TempDir()
	testbed.WriteFiles(t, dir, map[string]string{
		"w.yaml": "version: 1\nsandboxes: {dev: {image: any}}\nsteps: [{id: first, approve: 'Sure?'}, {id: second, approve: 'Really?'}]",
	})
	for _, test := range []struct {
		id, command string
		tokens      int64
	}{
		{id: "r", command: "run " + filepath.Join(dir, "w.yaml") + " --id r --backend fake --budget-tokens 1", tokens: 1},
		{id: "r", command: "resume r --budget-tokens 2", tokens: 2},
		{id: "r", command: "approve r first --budget-tokens 3", tokens: 3},
		{id: "f", command: "fork r --from first --id f --budget-tokens 4", tokens: 4},
		{id: "f", command: "approve f first --no-resume --budget-tokens 5", tokens: 5},
		{id: "f", command: "resume f", tokens: 5},
	} {
		args := strings.Fields(test.command)
		err := belayIn(t, home, append(slices.Clone(args), "--detach")...)
		testbed.Equal(t, test.command+" --detach", exitStatus(err), exitUsage)
		if err := belayIn(t, home, args...); !errors.Is(err, engine.ErrWaiting) {
			testbed.Check(t, err)
		}
		want := engine.Options{Backend: "fake", Budget: engine.Budget{Tokens: test.tokens}}
		testbed.Equal(t, test.command, optionsOf(t, home, test.id), want)
	}
}

// Neither run of this store has ever had a backend, so it has its options only from run_started and options_set.
func TestGoldenOptions(t *testing.T) {
	home := t.TempDir()
	testbed.Check(t, os.CopyFS(home, os.DirFS("../integ/testdata/golden/options-v1")))
	want := engine.Options{
		Backend: "docker", Runtime: "runsc", HostAccess: true, NoCache: true, MaxSnapshotBytes: 1 << 30, Budget: engine.Budget{USD: 2, Tokens: 1000},
	}
	for _, id := range []string{"started", "resumed"} {
		testbed.Equal(t, "the options of "+id, optionsOf(t, home, id), want)
		testbed.Check(t, belayIn(t, home, "resume", id, "--backend", "fake"))
		testbed.Equal(t, "its budget after a resume", optionsOf(t, home, id).Budget, want.Budget)
	}
}
