package workflow_test

import (
	"fmt"

	"github.com/belay-run/belay/engine/workflow"
)

func ExampleParse() {
	_, err := workflow.Parse("belay.yaml", []byte(`version: 1
sandboxes: {dev: {image: alpine}}
steps:
  - {id: test, run: make test, timeot: 10m}
`))
	fmt.Println(err)
	// Output: belay.yaml:4:32: a step has no key "timeot"; did you mean "timeout"?
}
