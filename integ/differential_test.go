package integ

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/dockertest"
)

// question is a request, in which NAME stands for a word that is unique to the test.
type question struct {
	request, body string
	// fields are the paths of what is compared in the answer, beside its status. "." is all of it.
	fields string
}

// was500, in place of fields, marks a mistake that Docker 20.10 answers with 500, and Docker 28 with 400.
const was500 = " "

func only(filters string) string { return "filters=" + url.QueryEscape(filters) }

func questions(t *testing.T) []question {
	const (
		config = "Path Args Name RestartCount Config.Cmd Config.Entrypoint Config.Env Config.Labels Config.User Config.WorkingDir Config.ExposedPorts Config.Tty Config.Image " +
			"HostConfig.Binds HostConfig.NetworkMode HostConfig.ShmSize Mounts.*.Type Mounts.*.Name Mounts.*.Destination Mounts.*.RW "
		state   = "State.Status State.Running State.Paused State.ExitCode State.OOMKilled "
		summary = "*.Names *.Image *.Command *.State *.Labels *.Ports *.HostConfig.NetworkMode"
		app     = `{"Image":"NAME","Cmd":["sh","-c","echo out; echo err >&2; mkdir /made; rm /usr/bin/vi; exit 3"],"Entrypoint":["env"],"Env":["B=ours"],"Labels":{"t":"NAME","a":"1"},` +
			`"ExposedPorts":{"80/tcp":{}},"HostConfig":{"Binds":["NAME:/data:ro"],"NetworkMode":"none"}}`
		sleeper = `{"Image":"NAME","Cmd":["sleep","600"],"Labels":{"t":"NAME"},"ExposedPorts":{"80/tcp":{}},"HostConfig":{"NetworkMode":"NAME"}}`
	)
	return []question{
		{"GET /_ping", "", "."},
		{"POST /images/create?fromSrc=-&repo=NAME&changes=" + url.QueryEscape("ENV A=1 B=2\nCMD [\"sh\"]\nLABEL i=1\nWORKDIR /tmp"), string(testbed.Tar(t, testbed.BusyboxFiles(t)...)), ""},
		{"GET /images/NAME/json", "", "RepoTags RepoDigests Os Architecture Comment Config.Env Config.Cmd Config.Labels Config.WorkingDir RootFS.Type"},
		{"POST /images/NAME/tag?repo=NAME/other&tag=2", "", "."},
		{"POST /images/NAME/tag?repo=UPPER", "", was500},
		{"GET /images/json?" + only(`{"reference":["NAME/*"]}`), "", "*.RepoTags *.Labels"},
		{"DELETE /images/NAME/other:2", "", "."},
		{"GET /images/NAME-absent:1/json", "", ""},
		{"POST /networks/create", `{"Name":"NAME","Labels":{"t":"NAME"}}`, "Warning"},
		{"POST /networks/create", `{"Name":"NAME","CheckDuplicate":true}`, "."},
		{"POST /networks/create", `{"Name":"bridge"}`, ""},
		{"GET /networks?" + only(`{"label":["t=NAME"]}`), "", "*.Name *.Driver *.Scope *.Internal *.Labels *.IPAM.Driver"},
		{"GET /networks/NAME-absent", "", "."},
		{"DELETE /networks/host", "", "."},
		{"POST /volumes/create", `{"Name":"NAME","Labels":{"a":"1"}}`, "Name Driver Scope Labels"},
		{"GET /volumes/NAME-absent", "", "."},

		{"POST /containers/create", `{"Image":"NAME-absent:1"}`, "."},
		{"POST /containers/create", `{"not_valid"}`, was500},
		{"POST /containers/create", `{}`, ""},
		{"POST /containers/create?name=a/b", `{"Image":"NAME"}`, ""},
		{"POST /containers/create", `{"Image":"NAME","WorkingDir":"here"}`, "."},
		{"POST /containers/create", `{"Image":"NAME","HostConfig":{"Memory":1}}`, "."},
		{"POST /containers/create", `{"Image":"NAME","HostConfig":{"AutoRemove":true,"RestartPolicy":{"Name":"always"}}}`, "."},
		{"POST /containers/create?name=NAME-app", app, "Warnings"},
		{"POST /containers/create?name=NAME-app", app, "."},
		{"GET /containers/NAME-app/json", "", config + state + "State.StartedAt State.Pid"},
		{"POST /containers/NAME-app/stop", "", "."},
		{"POST /containers/NAME-app/kill", "", ""},
		{"POST /containers/NAME-app/pause", "", ""},
		{"POST /containers/NAME-app/exec", `{"Cmd":["true"]}`, ""},
		{"POST /containers/NAME-app/wait", "", "StatusCode"},
		{"POST /containers/NAME-app/start", "", "."},
		{"POST /containers/NAME-app/wait", "", "StatusCode"},
		{"GET /containers/NAME-app/json", "", state + "State.Pid NetworkSettings.Ports"},
		{"GET /containers/NAME-app/logs?stdout=1", "", "."},
		{"GET /containers/NAME-app/logs?stderr=1&follow=1", "", "."},
		{"GET /containers/NAME-app/logs", "", "."},
		{"GET /containers/NAME-app/changes", "", "*"},
		{"GET /containers/NAME-app/archive?path=/absent", "", "."},
		{"HEAD /containers/NAME-app/archive?path=/made", "", "."},
		{"PUT /containers/NAME-app/archive?path=/absent", "", ""},
		{"DELETE /volumes/NAME", "", "."},
		{"DELETE /images/NAME", "", "."},

		{"POST /containers/create?name=NAME-sleeper", sleeper, "Warnings"},
		{"POST /containers/NAME-sleeper/start", "", "."},
		{"POST /containers/NAME-sleeper/start", "", "."},
		{"GET /containers/NAME-sleeper/top", "", "Titles Processes.0.7"},
		{"GET /containers/json?" + only(`{"label":["t=NAME"]}`), "", summary},
		{"GET /containers/json?all=1&" + only(`{"label":{"t=NAME":true}}`), "", summary},
		{"GET /containers/json?all=1&" + only(`{"label":["t=NAME","a=1"]}`), "", summary},
		{"GET /containers/json?" + only(`{"name":["^/NAME-app$","nobody"],"status":["exited","paused"]}`), "", summary},
		{"GET /containers/json?all=1&" + only(`{"ancestor":["NAME"],"exited":["3"]}`), "", summary},
		{"GET /containers/json?" + only(`{"label":["NAME"]}`), "", "."},
		{"GET /containers/json?" + only(`{"colour":["red"]}`), "", ""},
		{"GET /containers/json?" + only(`{"status":["up"]}`), "", ""},
		{"POST /containers/NAME-sleeper/exec", `{}`, ""},
		{"POST /exec/absent/start", `{}`, "."},
		{"POST /containers/NAME-sleeper/pause", "", "."},
		{"POST /containers/NAME-sleeper/pause", "", ""},
		{"POST /containers/NAME-sleeper/start", "", "."},
		{"POST /containers/NAME-sleeper/exec", `{"Cmd":["true"]}`, ""},
		{"GET /containers/NAME-sleeper/json", "", state + "NetworkSettings.Ports"},
		{"POST /containers/NAME-sleeper/unpause", "", "."},
		{"POST /containers/NAME-sleeper/kill?signal=NOPE", "", ""},
		{"POST /containers/NAME-sleeper/rename?name=NAME-app", "", ""},
		{"POST /containers/NAME-sleeper/restart?t=0", "", "."},
		{"DELETE /containers/NAME-sleeper", "", ""},
		{"DELETE /networks/NAME", "", ""},
		{"POST /containers/NAME-sleeper/stop?t=0", "", "."},
		{"GET /containers/NAME-sleeper/json", "", state},

		{"POST /containers/create?name=NAME-broken", `{"Image":"NAME","Cmd":["absent"],"HostConfig":{"NetworkMode":"none"}}`, ""},
		{"POST /containers/NAME-broken/start", "", ""},
		{"GET /containers/NAME-broken/json", "", state},
		{"DELETE /containers/NAME-broken", "", "."},
		{"DELETE /containers/NAME-sleeper", "", "."},
		{"DELETE /containers/NAME-app", "", "."},
		{"DELETE /containers/NAME-app", "", "."},
		{"DELETE /networks/NAME", "", "."},
		{"DELETE /volumes/NAME", "", "."},
		{"DELETE /images/NAME", "", "0"},
	}
}

// pick returns the JSON at a path, in which * is each element of an array.
func pick(doc json.RawMessage, path []string) []string {
	var fields map[string]json.RawMessage
	var elements []json.RawMessage
	switch {
	case len(path) == 0:
		var value any
		_ = json.Unmarshal(doc, &value) // what is absent counts as null
		return []string{fmt.Sprint(value)}
	case json.Unmarshal(doc, &fields) == nil:
		return pick(fields[path[0]], path[1:])
	}
	var picked []string
	_ = json.Unmarshal(doc, &elements) // what is no array has no elements
	for i, element := range elements {
		if path[0] == "*" || path[0] == fmt.Sprint(i) {
			picked = append(picked, pick(element, path[1:])...)
		}
	}
	return picked
}

var anyID = regexp.MustCompile(`\b([0-9a-f]{64}|[0-9a-f]{12})\b`)

func (q question) ask(api *dockertest.REST, name string) string {
	request := strings.Replace(strings.ReplaceAll(q.request, "NAME", name), " ", " /v1.41", 1)
	if strings.HasPrefix(q.body, "{") {
		q.body = strings.ReplaceAll(q.body, "NAME", name)
	}
	status, _, rest := api.Begin(request, q.body)
	text, answer := rest(), fmt.Sprint(status)
	for field := range strings.FieldsSeq(q.fields) {
		values := []string{text}
		if field != "." {
			values = pick(json.RawMessage(text), strings.Split(field, "."))
		}
		if field == "*" { // in no order
			slices.Sort(values)
		}
		answer += fmt.Sprintf("\n%s: %q", field, values)
	}
	return anyID.ReplaceAllString(answer, "ID")
}

func TestServeAnswersAsDockerDoes(t *testing.T) {
	s := newServed(t)
	docker, name := dockertest.NewREST(t, dockertest.Client(t).Dialer()), strings.ToLower(rand.Text())
	for _, q := range questions(t) {
		ours, theirs := q.ask(s.rest, name), q.ask(docker, name)
		if q.fields == was500 && theirs == "500" {
			theirs = "400"
		}
		testbed.Equal(t, fmt.Sprintf("%s %.100q", q.request, q.body), ours, theirs)
	}
}
