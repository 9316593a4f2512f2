package integ

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"syscall"
	"testing"

	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/testbed"
)

// page is a belay ui. Its address has the token.
type page struct {
	*user
	server  background
	address string
}

func (u *user) ui() *page {
	u.Helper()
	p := &page{user: u, server: background{Cmd: u.command("ui")}}
	stdout, err := p.server.StdoutPipe()
	testbed.Check(u, err)
	testbed.Check(u, p.server.Start())
	u.Cleanup(func() { p.server.end(syscall.SIGTERM) })
	_, err = fmt.Fscan(stdout, &p.address)
	testbed.Check(u, err)
	return p
}

// ask returns the status and the body. The headers are pairs, and replace those that the page would send.
func (p *page) ask(request, body string, headers ...string) string {
	p.Helper()
	base, token, _ := strings.Cut(p.address, "/#token=")
	method, path, _ := strings.Cut(request, " ")
	req, err := http.NewRequestWithContext(p.Context(), method, base+path, strings.NewReader(body))
	testbed.Check(p, err)
	req.Close, req.Header = true, http.Header{"Authorization": {"Bearer " + token}, "Origin": {base}}
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	req.Host = req.Header.Get("Host")
	resp, err := http.DefaultClient.Do(req)
	testbed.Check(p, err)
	defer resp.Body.Close()
	reply, err := io.ReadAll(resp.Body)
	testbed.Check(p, err)
	return fmt.Sprint(resp.StatusCode, " ", string(reply))
}

func TestUIAnswersOnlyItsOwnPage(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.write("{version: 1, secrets: [NEEDED], sandboxes: {dev: {image: any}}, steps: [{id: ask, approve: Sure}]}")
	p := u.ui()
	u.env = append(u.env, "NEEDED=only-here")
	u.fails(4, "run", "w.yaml", "--id", "r", "--backend", "fake")
	const approve, yes = "POST /api/runs/r/approve", `{"step": "ask", "approved": true}`
	for _, request := range []string{"GET /api/runs", "GET /api/runs/r/log", approve, "POST /api/runs/r/cancel"} {
		testbed.Contains(t, p.ask(request, yes, "Authorization", ""), "401 ")
		testbed.Contains(t, p.ask(request, yes, "Authorization", "Bearer guess"), "401 ")
		testbed.Contains(t, p.ask(request, yes, "Origin", "http://127.0.0.1:1"), "403 ")
		testbed.Contains(t, p.ask(request, yes, "Origin", "null"), "403 ")
		testbed.Contains(t, p.ask(request, yes, "Host", "rebound.invalid", "Origin", "http://rebound.invalid"), "403 ")
	}
	testbed.Contains(t, p.ask(approve, `{"step": "ask"}`), "400 ", "approved")
	testbed.Contains(t, p.ask("GET /api/runs/r/cancel", ""), "404 ")
	testbed.Contains(t, p.ask("GET /api/runs/..%2Fr", ""), "404 ")
	testbed.Contains(t, p.ask("GET /api/runs/r/step?step=asc", ""), "400 ", "did you mean")
	testbed.Equal(t, "status", u.show("r").Status, engine.Waiting)

	testbed.Contains(t, p.ask("GET /api/runs", "", "Host", "localhost:8000", "Origin", "http://localhost:8000"), `200 [{"id":"r"`)
	testbed.Contains(t, p.ask(approve, yes), "400 ", "the answer is recorded", "NEEDED")
	testbed.Contains(t, u.ui().ask("POST /api/runs/r/resume", ""), "200 ")
	eventually(t, "it has ended", func() bool { return u.show("r").Status == engine.Succeeded })
}

func TestUISendsOnlyTheStartOfLargeChanges(t *testing.T) {
	t.Parallel()
	u := newUser(t, "local")
	u.write(`{version: 1, sandboxes: {dev: {image: IMAGE}}, steps: [{id: a, run: "head -c 300000 /dev/urandom > 'a b'; seq 5000 > b; seq 90000 | xargs > c; mkdir d; cd d; seq 2500 | xargs touch"}]}`)
	u.belay("run", "w.yaml", "--id", "r")
	p := u.ui()
	var patch struct {
		Cut   bool
		Files []struct {
			Path         string
			Notes, Lines []string
			Added        int
		}
	}
	testbed.Check(t, json.Unmarshal([]byte(strings.TrimPrefix(p.ask("GET /api/runs/r/patch?step=a", ""), "200 ")), &patch))
	binary, long, wide := patch.Files[0], patch.Files[1], patch.Files[2]
	testbed.Equal(t, "the patch", fmt.Sprintln(patch.Cut, len(patch.Files), binary, long.Added, len(long.Lines), len(wide.Lines[1])), "true 200 {a b [new file binary] [] 0} 5000 1000 1003\n")
	changes := p.ask("GET /api/runs/r/changes?step=a", "")
	testbed.Contains(t, changes, `"total":2504`)
	testbed.Equal(t, "paths", strings.Count(changes, `"path"`), 2000)
}
