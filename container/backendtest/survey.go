package backendtest

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/belay-run/belay/container"
)

// surveyCases are for a backend that is a container.Surveyor.
var surveyCases = map[string]func(*fixture){"Survey": checkSurvey}

func checkSurvey(f *fixture) {
	surveyor, ok := f.backend.(container.Surveyor)
	if !ok {
		f.Skipf("%T is not a container.Surveyor", f.backend)
	}
	spec := f.spec()
	spec.Snapshot.Exclude = []string{"cache", "/volume/*.log", "/bin", "/usr", "proc"}
	b := surveyed{box: f.create(spec), surveyor: surveyor}

	b.snapshot()
	equal(f, "a sandbox in which nothing has happened", fmt.Sprint(b.survey()), "{[] []}")
	checkSurveyedPaths(b)
	if f.caps.Shell {
		checkSurveyedProcesses(b)
	}
	f.check(f.backend.Destroy(f.Context(), b.Handle))
	_, err := surveyor.Survey(f.Context(), b.Handle)
	f.wantErr(err, container.ErrUnknownHandle)
}

type surveyed struct {
	box
	surveyor container.Surveyor
}

func (b surveyed) survey() container.Survey {
	b.Helper()
	survey, err := b.surveyor.Survey(b.Context(), b.Handle)
	b.check(err)
	return survey
}

func (b surveyed) wantExcluded(when, paths string) {
	b.Helper()
	b.snapshot()
	equal(b.fixture, "what is left out "+when, strings.Join(b.survey().Excluded, " "), paths)
}

func checkSurveyedPaths(b surveyed) {
	b.write("/work/deep/cache/a/b", "lost")
	b.write("/volume/app.log", "lost")
	b.write("/work/kept", "kept")
	b.wantExcluded("after writes", "/volume/app.log /work/deep/cache")
	b.wantExcluded("with no further change", "/volume/app.log /work/deep/cache")

	b.run("rm", "-r", "/work/deep/cache")
	b.write("/usr/bin/added", "lost")
	b.wantExcluded("after a removal, and a write deep in the image", "/usr /volume/app.log")

	var many []container.InputFile
	for i := range 12 {
		many = append(many, container.InputFile{Path: fmt.Sprintf("/work/%02d/cache", i)})
	}
	b.check(b.backend.CopyTo(b.Context(), b.Handle, many))
	b.snapshot()
	excluded := b.survey().Excluded
	equal(b.fixture, "how many of 14 paths are listed", len(excluded), 10)
	equal(b.fixture, "the first of them", excluded[0], "/usr")
}

func checkSurveyedProcesses(b surveyed) {
	// The second sleep has a child that has exited, and never collects it. The first holds the command's output open.
	b.sh(`sh -c 'sleep 999; true' &
		sh -c 'sleep 0.1 & exec sleep 998' >/dev/null 2>&1 &`)
	const want = "sh, sleep, sleep under sh"
	processes := b.survey().Processes
	for deadline := time.Now().Add(time.Minute); family(processes) != want && time.Now().Before(deadline); {
		time.Sleep(20 * time.Millisecond)
		processes = b.survey().Processes
	}
	equal(b.fixture, "the processes", family(processes), want)

	b.snapshot()
	equal(b.fixture, "the same processes, later", fmt.Sprint(b.survey().Processes), fmt.Sprint(processes))
}

// family describes processes by their names and their parents' names.
func family(processes []container.Process) string {
	names := map[int]string{}
	for _, p := range processes {
		names[p.ID] = p.Name
	}
	var described []string
	for _, p := range processes {
		if p.Parent == 0 {
			described = append(described, p.Name)
		} else {
			described = append(described, p.Name+" under "+names[p.Parent])
		}
	}
	slices.Sort(described)
	return strings.Join(described, ", ")
}
