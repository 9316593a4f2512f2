package dockerapi_test

import (
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/events"
	"github.com/docker/docker/api/types/filters"
	"github.com/docker/docker/pkg/stdcopy"

	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/dockertest"
)

func TestEachRequestInEachState(t *testing.T) {
	a := newAPI(t)
	setUp := map[string]func() string{
		"created": func() string { return a.create("", sleeper) },
		"running": func() string { return a.run("", sleeper) },
		"paused":  func() string { id := a.run("", sleeper); a.Want(204, "POST /containers/"+id+"/pause", ""); return id },
		"exited":  func() string { id := a.run("", sleeper); a.Want(204, "POST /containers/"+id+"/kill", ""); return id },
	}
	// Each is a status, and the new state if there is one.
	for request, outcomes := range map[string][4]string{
		"POST ID/start":         {"204 running", "304", "409", "204 running"},
		"POST ID/stop":          {"304", "204 exited", "204 exited", "304"},
		"POST ID/kill":          {"409", "204 exited", "204 exited", "409"},
		"POST ID/restart":       {"204 running", "204", "204 running", "204 running"},
		"POST ID/pause":         {"409", "204 paused", "409", "409"},
		"POST ID/unpause":       {"409", "409", "204 running", "409"},
		"POST ID/exec":          {"409", "201", "409", "409"},
		"GET ID/top":            {"409", "200", "200", "409"},
		"POST ID/kill?signal=X": {"400", "400", "400", "400"},
		"DELETE ID":             {"204 gone", "409", "409", "204 gone"},
		"DELETE ID?force=1":     {"204 gone", "204 gone", "204 gone", "204 gone"},
	} {
		body := map[bool]string{true: `{"Cmd":["true"]}`}[strings.HasSuffix(request, "exec")]
		for i, before := range []string{"created", "running", "paused", "exited"} {
			id := setUp[before]()
			status, _, rest := a.Begin(strings.Replace(request, "ID", "/containers/"+id, 1), body)
			rest()
			after := "gone"
			for _, c := range a.list(filtered(`{"id":["` + id + `"]}`)) {
				after = c.State
			}
			testbed.Equal(t, request+" when "+before, strings.TrimSuffix(fmt.Sprint(status, " ", after), " "+before), outcomes[i])
		}
		if !strings.Contains(request, "signal") {
			testbed.Equal(t, request, a.refuses(404, strings.Replace(request, "ID", "/containers/nobody", 1), body), "No such container: nobody")
		}
	}
}

func TestWaitSentBeforeStart(t *testing.T) {
	a := newAPI(t)
	for range 50 {
		id := a.create("", sh("exit 7")+`,"HostConfig":{"AutoRemove":true}`)
		testbed.Equal(t, "not-running", a.Want(200, "POST /containers/"+id+"/wait?condition=not-running", ""), `{"StatusCode":0}`)
		_, _, exited := a.Begin("POST /containers/"+id+"/wait?condition=next-exit", "")
		_, _, removed := a.Begin("POST /containers/"+id+"/wait?condition=removed", "")
		a.Want(204, "POST /containers/"+id+"/start", "")
		testbed.Equal(t, "next-exit and removed", exited()+removed(), `{"StatusCode":7}{"StatusCode":7}`)
		a.Want(404, "GET /containers/"+id+"/json", "")
	}
	a.refuses(400, "POST /containers/"+a.create("", "")+"/wait?condition=soon", "")
}

func demux(t testing.TB, r io.Reader) string {
	t.Helper()
	var stdout, stderr strings.Builder
	_, err := stdcopy.StdCopy(&stdout, &stderr, r)
	testbed.Check(t, err)
	return stdout.String() + "|" + stderr.String()
}

func TestAttachAndStartTwice(t *testing.T) {
	a := newAPI(t)
	id := a.create("", `"OpenStdin":true,"StdinOnce":true`)
	for code := range 2 {
		conn, err := a.sdk.ContainerAttach(t.Context(), id, container.AttachOptions{Stream: true, Stdin: true, Stdout: true, Stderr: true})
		testbed.Check(t, err)
		a.Want(204, "POST /containers/"+id+"/start", "")
		fmt.Fprintf(conn.Conn, "echo out %d; echo err >&2\nexit %[1]d\n", code)
		testbed.Equal(t, "output", demux(t, conn.Reader), fmt.Sprintf("out %d\n|err\n", code))
		conn.Close()
		state := a.inspect(id).State
		testbed.Equal(t, "state", fmt.Sprint(state.Status, state.ExitCode), fmt.Sprint("exited", code))
	}
	for query, want := range map[string]string{
		"stdout=1&stderr=1": "out 0\nout 1\n|err\nerr\n", "stderr=1&tail=all": "|err\nerr\n", "stdout=1&stderr=1&tail=3": "out 1\n|err\nerr\n", "stdout=1&tail=0&follow=1": "|",
		"stdout=1&since=" + nanos(t, a.inspect(id).State.StartedAt): "out 1\n|", "stdout=1&until=" + nanos(t, a.inspect(id).State.StartedAt): "out 0\n|",
	} {
		_, _, rest := a.Begin("GET /containers/"+id+"/logs?"+query, "")
		text := rest()
		if text != "" {
			text += "\n"
		}
		testbed.Equal(t, query, demux(t, strings.NewReader(text)), want)
	}
	a.refuses(400, "GET /containers/"+id+"/logs", "")
	a.refuses(400, "GET /containers/"+id+"/logs?stdout=1&since=noon", "")
}

func nanos(t *testing.T, stamp string) string {
	at, err := time.Parse(time.RFC3339Nano, stamp)
	testbed.Check(t, err)
	return fmt.Sprintf("%d.%09d", at.Unix(), at.Nanosecond())
}

func TestExitCodeIsThereWhenAnExecsStreamEnds(t *testing.T) {
	a := newAPI(t)
	id := a.run("", sleeper)
	for code := range 100 {
		created, err := a.sdk.ContainerExecCreate(t.Context(), id, container.ExecOptions{Cmd: []string{"sh", "-c", fmt.Sprint("echo hi; exit ", code)}, AttachStdout: true})
		testbed.Check(t, err)
		testbed.Contains(t, a.Want(200, "GET /exec/"+created.ID+"/json", ""), `"Running":false,"ExitCode":null`)
		conn, err := a.sdk.ContainerExecAttach(t.Context(), created.ID, container.ExecAttachOptions{})
		testbed.Check(t, err)
		testbed.Equal(t, "output", demux(t, conn.Reader), "hi\n|")
		testbed.Contains(t, a.Want(200, "GET /exec/"+created.ID+"/json", ""), fmt.Sprintf(`"Running":false,"ExitCode":%d,`, code))
		conn.Close()
		a.refuses(409, "POST /exec/"+created.ID+"/start", "{}")
	}
	a.refuses(404, "POST /exec/nobody/start", "{}")
	a.refuses(400, "POST /containers/"+id+"/exec", "{}")
}

// actions returns a function that waits for a container's events up to last, and lists them.
func (a *api) actions(name string) func(last events.Action) string {
	heard, failed := a.sdk.Events(a.Context(), events.ListOptions{Filters: filters.NewArgs(filters.Arg("container", name))})
	return func(last events.Action) (all string) {
		for {
			select {
			case m := <-heard:
				if all += string(m.Action) + m.Actor.Attributes["exitCode"] + " "; m.Action == last {
					return strings.TrimSpace(all)
				}
			case err := <-failed:
				a.Fatal(err)
			}
		}
	}
}

func TestRestartPolicies(t *testing.T) {
	a := newAPI(t)
	until := a.actions("failing")
	a.run("failing", sh("false")+`,"HostConfig":{"RestartPolicy":{"Name":"on-failure","MaximumRetryCount":2}}`)
	testbed.Equal(t, "events", until("die")+"; "+until("die")+"; "+until("die"), "create start die1; start die1; start die1")
	found := a.inspect("failing")
	testbed.Equal(t, "in the end", fmt.Sprint(found.State.Status, found.RestartCount), "exited2")

	a.Want(200, "POST /containers/"+a.run("content", sh("true")+`,"HostConfig":{"RestartPolicy":{"Name":"on-failure"}}`)+"/wait", "")
	testbed.Equal(t, "after a success", a.inspect("content").State.Status, "exited")

	until = a.actions("always")
	a.run("always", sleeper+`,"HostConfig":{"RestartPolicy":{"Name":"always"}}`)
	a.Want(204, "POST /containers/always/kill?signal=USR1", "")
	testbed.Contains(t, until("die")+" "+until("start"), "create start kill die1", " start")
	a.Want(204, "POST /containers/always/stop", "")
	testbed.Equal(t, "after a stop", a.inspect("always").State.Status, "exited")
	a.Want(204, "DELETE /containers/always", "")
	testbed.Equal(t, "events", until("destroy"), "kill die143 stop destroy")
}

func TestHealthchecks(t *testing.T) {
	a := newAPI(t)
	until := a.actions("app")
	a.run("app", sleeper+`,"Healthcheck":{"Test":["CMD-SHELL","cat /ready"],"Interval":2000000,"Retries":6}`)
	until(events.ActionHealthStatusUnhealthy)
	health := a.inspect("app").State.Health
	testbed.Equal(t, "probes kept", len(health.Log), 5)
	testbed.Contains(t, health.Log[0].Output+a.list("")[0].Status, "/ready", "(unhealthy)")

	a.Want(200, "PUT /containers/app/archive?path=/", string(testbed.Tar(t, testbed.File{Name: "ready"})))
	until(events.ActionHealthStatusHealthy)
	testbed.Equal(t, "healthy ones", a.names(filtered(`{"health":["healthy"]}`)), "/app")

	until = a.actions("slow")
	a.run("slow", sleeper+`,"Healthcheck":{"Test":["CMD","sleep","600"],"Interval":1000000,"Timeout":1000000,"Retries":1}`)
	until(events.ActionHealthStatusUnhealthy)
	testbed.Contains(t, a.inspect("slow").State.Health.Log[0].Output, "exceeded timeout")
}

func TestWhatGoesWithAContainer(t *testing.T) {
	a := newAPI(t)
	a.Want(201, "POST /networks/create", `{"Name":"net","IPAM":{"Config":[{"Subnet":"10.9.0.0/30"}]}}`)
	const fields = sleeper + `,"Volumes":{"/anonymous":{}},"HostConfig":{"Binds":["named:/named"],"NetworkMode":"net"}`
	a.run("first", fields)
	a.create("second", fields)
	testbed.Contains(t, a.refuses(403, "POST /containers/second/start", ""), "no available IPv4 addresses")
	a.refuses(403, "DELETE /networks/net", "")
	a.refuses(409, "DELETE /volumes/named", "")
	a.refuses(409, "DELETE /images/alpine", "")
	a.refuses(409, "POST /containers/first/rename?name=second", "")
	a.Want(204, "POST /containers/first/rename?name=renamed", "")
	a.Want(204, "DELETE /containers/renamed?force=1&v=1", "")
	a.Want(204, "POST /containers/second/start", "")
	a.create("first", "")
	testbed.Equal(t, "volumes", len(dockertest.Decode[struct{ Volumes []struct{} }](t, a.Want(200, "GET /volumes", "")).Volumes), 2)
	a.Want(204, "DELETE /containers/second?force=1", "")
	a.Want(204, "DELETE /volumes/named", "")
	a.Want(204, "DELETE /networks/net", "")
	testbed.Equal(t, "volumes", len(dockertest.Decode[struct{ Volumes []struct{} }](t, a.Want(200, "GET /volumes", "")).Volumes), 1)
}
