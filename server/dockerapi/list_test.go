package dockerapi_test

import (
	"fmt"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/belay-run/belay/internal/testbed"
)

func TestListAndFilters(t *testing.T) {
	a := newAPI(t)
	testbed.Equal(t, "an empty list", a.Want(200, "GET /v1.44/containers/json", ""), "[]")
	web := a.run("web", sleeper+`,"Labels":{"a":"1","b":"2"},"ExposedPorts":{"81/tcp":{}},"HostConfig":{"PortBindings":{"80/tcp":[{"HostPort":"8080"}]}}`)
	a.run("my-web2", sleeper+`,"Labels":{"a":"1"},"HostConfig":{"Binds":["data:/d"],"NetworkMode":"none"}`)
	a.create("new", `"Labels":{"a":"2"}`)
	a.finish("old", "exit 3")

	for query, want := range map[string]string{
		"": "/my-web2/web", "all=false": "/my-web2/web", "all=true": "/old/new/my-web2/web", "all=1": "/old/new/my-web2/web", "limit=2": "/old/new",
		"filters=" + url.QueryEscape(`{"label":["a"]}`): "/my-web2/web", "filters=" + url.QueryEscape(`{"status":["exited"]}`): "/old",
	} {
		testbed.Equal(t, query, a.names(query), want)
	}
	for filters, want := range map[string]string{
		`{"label":["a=1"]}`: "/my-web2/web", `{"label":{"a=1":true}}`: "/my-web2/web", `{"label":["a"]}`: "/new/my-web2/web", `{"label":["a=1","b=2"]}`: "/web", `{"label":["a=1","a=2"]}`: "",
		`{"id":["` + web[:7] + `"]}`: "/web", `{"id":["` + web[1:12] + `"]}`: "",
		`{"name":["web"]}`: "/my-web2/web", `{"name":["^/web$"]}`: "/web", `{"name":["^web$"]}`: "/web", `{"name":["old","new"]}`: "/old/new", `{"name":["("]}`: "",
		`{"status":["running"]}`: "/my-web2/web", `{"status":["created","exited"]}`: "/old/new",
		`{"id":["` + web + `"],"status":["running"]}`: "/web", `{"id":["` + web + `"],"status":["exited"]}`: "",
		`{"exited":["3"]}`: "/old", `{"exited":["0"]}`: "", `{"ancestor":["alpine"],"since":["my-web2"]}`: "/old/new", `{"ancestor":["other"]}`: "", `{"before":["my-web2"]}`: "/web",
		`{"volume":["data"]}`: "/my-web2", `{"network":["none"]}`: "/my-web2", `{"publish":["8080"]}`: "/web", `{"expose":["81-90/tcp"]}`: "/web", `{"health":["healthy"]}`: "", `{}`: "/old/new/my-web2/web",
	} {
		testbed.Equal(t, filters, a.names(filtered(filters)), want)
	}
	testbed.Equal(t, "no match", a.Want(200, "GET /containers/json?"+filtered(`{"label":["nonexistent"]}`), ""), "[]")
	for filters, want := range map[string]string{`{"label"`: "invalid filter", `{"label":"a"}`: "invalid filter", `{"colour":["red"]}`: "'colour'", `{"status":["up"]}`: "status=up", `{"exited":["x"]}`: "exited=x"} {
		testbed.Contains(t, a.refuses(400, "GET /containers/json?"+filtered(filters), ""), want)
	}
	found := a.list(filtered(`{"name":["^web"]}`))[0]
	testbed.Equal(t, "summary", fmt.Sprintln(found.Image, found.Ports, found.Labels, found.NetworkSettings.Networks["bridge"].IPAddress), "alpine [{0.0.0.0 80 8080 tcp} { 81 0 tcp}] map[a:1 b:2] 172.17.0.2\n")
	testbed.Equal(t, "image ID", found.ImageID, a.inspect(web).Image)
}

func TestListedTimesCommandsAndStatuses(t *testing.T) {
	a, began, long := newAPI(t), time.Now().Unix(), strings.Repeat("long", 50)
	a.create("", sh("echo hello"))
	a.finish("", "exit 1")
	a.run("", `"Cmd":["server","`+long+`"]`)
	a.Want(204, "POST /containers/"+a.run("", sleeper)+"/pause", "")
	list := a.list("all=1")
	for i, want := range []string{`sleep 600; Up .*second.* \(Paused\)`, "server " + long + "; Up .*seconds?", `sh -c 'exit 1'; Exited \(1\) .*seconds? ago`, "sh -c 'echo hello'; Created"} {
		if got := list[i].Command + "; " + list[i].Status; !regexp.MustCompile("^" + want + "$").MatchString(got) {
			t.Errorf("got %q, want %q", got, want)
		}
		if created := list[i].Created; created < began || created > time.Now().Unix() {
			t.Errorf("it was created at %d, and the test began at %d", created, began)
		}
	}
}

func TestVersionsAndWhatIsNotThere(t *testing.T) {
	a := newAPI(t)
	for _, prefix := range []string{"", "/v1.24", "/v1.32", "/v1.41", "/v1.44"} {
		testbed.Equal(t, prefix, a.Want(200, "GET "+prefix+"/containers/json", ""), "[]")
	}
	_, header, rest := a.Begin("HEAD /_ping", "")
	testbed.Equal(t, "the version on offer", header.Get("Api-Version")+rest(), "1.44")
	testbed.Contains(t, a.refuses(400, "GET /v1.45/info", ""), "Maximum supported API version is 1.44")
	a.refuses(404, "GET /plugins/absent/json", "")
	testbed.Contains(t, a.refuses(400, "POST /images/create?fromSrc=-", "junk"), "not a tar archive")
	testbed.Contains(t, a.refuses(400, "PUT /containers/"+a.create("", "")+"/archive?path=/", "junk"), "not a tar archive")
	testbed.Contains(t, a.refuses(501, "POST /v1.44/build", ""), "POST /build", "builds no images")
	for _, request := range []string{"GET /swarm", "POST /containers/prune", "GET /images/alpine/history", "PUT /containers/json", "GET /"} {
		testbed.Contains(t, a.refuses(501, request, ""), "does not implement "+request)
	}
}
