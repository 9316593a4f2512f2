package worker

import (
	"path/filepath"
	"testing"

	"github.com/rs/zerolog"
	sdk "go.temporal.io/sdk/worker"
	"go.temporal.io/sdk/workflow"

	"github.com/belay-run/belay/internal/testbed"
)

// A run that is under way when its workers are upgraded has a history like these. They are never written again.
func TestGoldenHistoriesReplay(t *testing.T) {
	replayer := sdk.NewWorkflowReplayer()
	replayer.RegisterWorkflowWithOptions(runPart, workflow.RegisterOptions{Name: partWorkflow})
	replayer.RegisterWorkflowWithOptions(runFanOut, workflow.RegisterOptions{Name: fanOutWorkflow})
	files, err := filepath.Glob("testdata/*.json")
	testbed.Check(t, err)
	testbed.Equal(t, "histories", len(files), 4)
	for _, file := range files {
		testbed.Check(t, replayer.ReplayWorkflowHistoryFromJSONFile(sdkLog{zerolog.Nop()}, file))
	}
}
