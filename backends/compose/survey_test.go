//go:build slow

package compose_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/belay-run/belay/internal/testbed"
)

func TestSlowSurveyOfALab(t *testing.T) {
	testbed.UseInit(t)
	p := newProject(t, map[string]string{"compose.yaml": `
services:
  app: {image: IMAGE, command: sleep 999, network_mode: none}
  db: {image: IMAGE, command: tail -f /dev/null, network_mode: none, pid: "service:app", volumes: ["data:/data"]}
volumes: {data: {}}`})
	p.spec.Snapshot.Exclude = []string{"/data/wal", "*.tmp"}
	h := p.up()
	p.want(h, "app", "touch /tmp/a.tmp; mkfifo /dev/idle; cat /dev/idle >/dev/null 2>&1 & until pidof cat >/dev/null; do :; done", "")
	p.want(h, "db", "mkdir /data/wal", "")
	_, err := p.Snapshot(t.Context(), h)
	testbed.Check(t, err)

	// The service adopts cat, and is not called its parent.
	for service, want := range map[string]string{"app": "sleep 0, cat 0", "db": "tail 0"} {
		h.Service = service
		survey, err := p.Survey(t.Context(), h)
		testbed.Check(t, err)
		var got []string
		for _, process := range survey.Processes {
			got = append(got, fmt.Sprint(process.Name, " ", process.Parent))
		}
		testbed.Equal(t, "the processes of "+service, strings.Join(got, ", "), want)
		testbed.Equal(t, "what is left out", strings.Join(survey.Excluded, " "), "/data/wal /tmp/a.tmp")
	}
}
