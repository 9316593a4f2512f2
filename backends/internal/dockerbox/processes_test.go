package dockerbox

import (
	"fmt"
	"slices"
	"testing"

	dockercontainer "github.com/docker/docker/api/types/container"

	"github.com/belay-run/belay/internal/testbed"
)

func TestProcessesFromTop(t *testing.T) {
	top := dockercontainer.TopResponse{
		Titles: []string{"UID", "PID", "PPID", "CMD"},
		Processes: [][]string{
			{"root", "10", "2", "/.belay/init hold"},
			{"root", "11", "2", "/.belay/init relay 1234 server --key secret"},
			{"root", "12", "11", "/usr/bin/server --key secret"},
			{"root", "13", "12", "[worker] <defunct>"},
			{"root", "14", "10", "belay-init discard"},
			{"root", "15", "10", "-bash"},
		},
	}
	all, err := parseTop(top)
	testbed.Check(t, err)
	testbed.Equal(t, "a command is starting", anyStarting(all), false)
	testbed.Equal(t, "one is, before its relay has a child", anyStarting(all[:2]), true)

	var got []string
	for _, p := range slices.DeleteFunc(all, isScaffolding) {
		got = append(got, fmt.Sprint(p.ID, " ", p.Parent, " ", p.Name))
	}
	testbed.Equal(t, "the sandbox's own", fmt.Sprint(got), "[12 11 server 15 10 bash]")
}
