package workflow_test

import (
	"encoding/json"
	"fmt"
	"testing"

	"github.com/belay-run/belay/internal/jsonvalue"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/workflow"
)

func TestNumbersReadAsWrittenUntilTheyAreCalculatedWith(t *testing.T) {
	inputs := jsonvalue.Native(json.RawMessage(`{"v": 3.10, "n": 1500.0, "one": 1.0, "none": null,
		"l": [3.9, 3.10, 3.1, 2], "o": {"v": 1.50, "big": 12345678901234567890, "small": 0.00001}}`))
	scope := &workflow.Scope{Inputs: inputs.(map[string]any)}
	for source, want := range map[string]string{
		`inputs.v`:                             "3.10",
		`inputs.l`:                             "[3.9,3.10,3.1,2]",
		`inputs.o`:                             `{"big":12345678901234567890,"small":0.00001,"v":1.50}`,
		`inputs.l[inputs.one]`:                 "3.10",
		`inputs.l[inputs.one:2]`:               "[3.10]",
		`inputs.none?.v ?? inputs.o?.v`:        "1.50",
		`inputs.none ?? 3.20`:                  "3.20",
		`"é" == "é" ? -0.50 : 1`:               "-0.50",
		`let x = inputs.v; x > 3 ? x : 0`:      "3.10",
		`"py" + string(inputs.v)`:              "py3.10",
		`string(inputs.o.small)`:               "0.00001",
		`toJSON(inputs.v)`:                     "3.10",
		`fromJSON("[1.0, 2]")`:                 "[1.0,2]",
		`filter(inputs.l, # < 3.5)`:            "[3.10,3.1,2]",
		`join(map(inputs.l, string(#)), " ")`:  "3.9 3.10 3.1 2",
		`map([{a: 1.10}], .a)`:                 "[1.10]",
		`sort(inputs.l)`:                       "[2,3.10,3.1,3.9]",
		`sortBy([10.0, 9.50], #)`:              "[9.50,10.0]",
		`uniq(inputs.l)`:                       "[3.9,3.10,2]",
		`[max(inputs.v, 3), min([1.50, 2.0])]`: "[3.10,1.50]",
		`take(reverse(inputs.l), inputs.one)`:  "[2]",

		`inputs.v + 0`:                          "3.1",
		`-inputs.v`:                             "-3.1",
		`- -0.50`:                               "0.5",
		`1e10 * 1e10`:                           "100000000000000000000",
		`inputs.n % 7`:                          "2",
		`inputs.one..3`:                         "[1,2,3]",
		`inputs.n == 1500 && inputs.v == 3.1`:   "true",
		`3 < inputs.v < 4`:                      "true",
		`inputs.v != nil && nil != inputs.v`:    "true",
		`inputs.v in [3.1] && 3.1 in inputs.l`:  "true",
		`"v" in inputs.o && 2.0 not in [1, 3]`:  "true",
		`[inputs.v] == [3.100]`:                 "true",
		`[int(inputs.n), round(inputs.v)]`:      "[1500,3]",
		`[sum([1.50, 1.50]), sum([1.50], #)]`:   "[3,1.5]",
		`reduce([1.50, 2.50], #acc + #)`:        "4",
		`[mean([1.0, 2.0]), median([1.0])]`:     "[1.5,1]",
		`len(groupBy([1.0, 1.00], #))`:          "1",
		`type(inputs.v)`:                        "float",
		`"ab" matches "^a" and not (1.0 > 2.0)`: "true",
		`duration("1h").Hours() * inputs.one`:   "1",

		`(date("2024-01-02") - date("2024-01-01")).Hours()`: "24",
		`(date("2024-01-01") + duration("24h")).Day()`:      "2",
		`date("2024-01-01").AddDate(0, 0, 1 + 1).Day()`:     "3",
	} {
		text := fmt.Sprintf(`{version: 1, inputs: {v: , n: , one: , none: , l: , o: }, sandboxes: {dev: {image: a}},
			steps: [{id: a, approve: %q}]}`, "${{ "+source+" }}")
		wf, err := workflow.Parse("w.yaml", []byte(text))
		if err != nil {
			t.Errorf("%s: %v", source, err)
			continue
		}
		got, err := wf.Steps[0].Approve.Render(scope)
		if err != nil {
			t.Errorf("%s: %v", source, err)
			continue
		}
		testbed.Equal(t, source, got, want)
	}
}
