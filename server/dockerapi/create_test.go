package dockerapi_test

import (
	"encoding/json"
	"fmt"
	"net/url"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/docker/docker/api/types/container"

	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/dockertest"
)

func TestCreateNeedsOnlyAnImage(t *testing.T) {
	a := newAPI(t)
	answer := a.Want(201, "POST /v1.44/containers/create", `{"Image":"alpine:latest"}`)
	if !regexp.MustCompile(`^{"Id":"[0-9a-f]{64}","Warnings":\[\]}$`).MatchString(answer) {
		t.Fatalf("the answer is %s", answer)
	}
	found := a.inspect(dockertest.Decode[container.CreateResponse](t, answer).ID)
	testbed.Equal(t, "state", *found.State, container.State{Status: "created", StartedAt: "0001-01-01T00:00:00Z", FinishedAt: "0001-01-01T00:00:00Z"})
	testbed.Equal(t, "network mode", found.HostConfig.NetworkMode, "bridge")
	testbed.Equal(t, "listed state", a.list("all=true")[0].State, "created")
	testbed.Equal(t, "listed name", a.names("all=true"), found.Name)
}

func TestCreateRefusals(t *testing.T) {
	a := newAPI(t)
	id := a.create("mine", "")
	testbed.Equal(t, "name", a.inspect(id).Name, "/mine")
	testbed.Equal(t, "message", a.refuses(404, "POST /v1.44/containers/create", `{"Image":"nonexistent:latest"}`), "No such image: nonexistent:latest")
	testbed.Contains(t, a.refuses(409, "POST /v1.44/containers/create?name=mine", `{"Image":"alpine"}`), `Conflict. The container name "/mine" is already in use`, id)
	testbed.Contains(t, a.refuses(400, "POST /v1.44/containers/create?name=a/b", `{"Image":"alpine"}`), "Invalid container name")
	for body, want := range map[string]string{
		`{"not_valid"}`: "invalid JSON", `{"Image":"alpine"} x`: "invalid JSON", `[]`: "invalid JSON", `{"Image":7}`: "invalid JSON", ``: "invalid JSON",
		`{}`: "Image is required", `null`: "Image is required", `{"Cmd":["true"]}`: "Image is required", `{"Image":"UPPER"}`: "invalid reference format",
		`{"Image":"alpine","Env":["` + strings.Repeat("a", 4<<20) + `"]}`: "limit of 4 MiB",
	} {
		testbed.Contains(t, a.refuses(400, "POST /v1.44/containers/create", body), want)
	}
	for fields, want := range map[string]string{
		`"Entrypoint":[""]`: "no command", `"WorkingDir":"here"`: "absolute", `"StopSignal":"NOPE"`: "invalid signal", `"Env":["=x"]`: "environment variable",
		`"Hostname":"a\n1.1.1.1 b"`: "one word", `"Healthcheck":{"Interval":5}`: "nanoseconds",
		`"NetworkingConfig":{"EndpointsConfig":{"bridge":{"MacAddress":"x"}}}`: "MAC", `"NetworkingConfig":{"EndpointsConfig":{"bridge":{},"none":{}}}`: "any other network",
	} {
		testbed.Contains(t, a.refuses(400, "POST /containers/create", `{"Image":"alpine",`+fields+`}`), want)
	}
	for fields, want := range map[string]string{
		`"Memory":1`: "6MB", `"RestartPolicy":{"Name":"x"}`: "restart policy", `"AutoRemove":true,"RestartPolicy":{"Name":"always"}`: "AutoRemove",
		`"CapAdd":["NOPE"]`: "unknown capability", `"SecurityOpt":["x=y"]`: "security-opt", `"Dns":["x"]`: "IP address", `"ExtraHosts":["a:b"]`: "extra host",
		`"DnsSearch":["a\nnameserver"]`: "one word", `"PortBindings":{"80/tcp":[{"HostPort":"x"}]}`: "port", `"Ulimits":[null]`: "ulimit", `"VolumesFrom":["nobody"]`: "No such container",
		`"Binds":["kept:/a","../x:/b"]`: "cannot name a volume", `"Binds":["kept:/a","/x:b"]`: "absolute", `"Binds":["kept:/a"],"Tmpfs":{"/a":""}`: "Duplicate", `"Binds":["kept:/a:x"]`: "invalid mode",
	} {
		testbed.Contains(t, a.refuses(400, "POST /containers/create", `{"Image":"alpine","HostConfig":{`+fields+`}}`), want)
	}
	testbed.Equal(t, "containers", a.names("all=1"), "/mine")
	testbed.Contains(t, a.Want(200, "GET /volumes", ""), `"Volumes":[]`)
	testbed.Contains(t, a.log.String(), `"path":"/v1.44/containers/create","status":404`, `"error":"No such image`)
}

const runnersRequest = `{
  "Image": "alpine:latest", "Hostname": "runner-1", "Domainname": "ci.test", "User": "7:8", "WorkingDir": "/app",
  "Cmd": ["sh", "-c", "echo <hello>"], "Entrypoint": ["env"], "Env": ["CI=true", "PATH=/bin"], "Labels": {"managed": "true", "é": ""},
  "Tty": true, "AttachStdin": true, "AttachStdout": true, "AttachStderr": true, "OpenStdin": true, "StdinOnce": true,
  "ExposedPorts": {"80/tcp": {}}, "Volumes": {"/data": {}}, "StopSignal": "SIGINT", "StopTimeout": 3, "NetworkDisabled": false, "FromALaterVersion": {"a": [1]},
  "HostConfig": {
    "Binds": ["/builds:/builds", "cache:/cache:ro"], "Memory": 536870912, "NanoCpus": 1000000000, "NetworkMode": "jobs",
    "PortBindings": {"80/tcp": [{"HostIp": "", "HostPort": "8080"}]}, "RestartPolicy": {"Name": "no"}, "ExtraHosts": ["service:10.0.0.2"], "Dns": ["192.0.2.1"],
    "Privileged": false, "VolumesFrom": [], "Tmpfs": {}, "CgroupParent": "/ci", "DeviceCgroupRules": ["c 1:3 r"], "PidMode": "host", "UTSMode": "host",
    "SecurityOpt": ["apparmor=strict"], "CapAdd": ["NET_ADMIN"], "CapDrop": ["MKNOD"], "UsernsMode": "host", "ShmSize": 1024, "Sysctls": {"net.ipv4.ip_forward": "1"},
    "OomKillDisable": true, "OomScoreAdj": 5, "Runtime": "runsc", "Isolation": "default", "Init": true, "AlsoLater": 7
  },
  "NetworkingConfig": {"EndpointsConfig": {"jobs": {"Aliases": ["postgres", "db"], "MacAddress": "02:42:ac:11:00:09"}}}
}`

// wantWithin reports each value of sent that got lacks.
func wantWithin(t *testing.T, where string, sent, got json.RawMessage) {
	t.Helper()
	var sentFields, gotFields map[string]json.RawMessage
	if json.Unmarshal(sent, &sentFields) != nil || json.Unmarshal(got, &gotFields) != nil {
		testbed.Equal(t, where, fmt.Sprint(dockertest.Decode[any](t, string(got))), fmt.Sprint(dockertest.Decode[any](t, string(sent))))
	}
	for name, value := range sentFields {
		if gotFields[name] == nil {
			t.Errorf("%s lacks %s", where, name)
		} else {
			wantWithin(t, where+"."+name, value, gotFields[name])
		}
	}
}

func TestEveryFieldComesBack(t *testing.T) {
	a := newAPI(t)
	a.Want(201, "POST /networks/create", `{"Name":"jobs"}`)
	created := dockertest.Decode[container.CreateResponse](t, a.Want(201, "POST /v1.44/containers/create", runnersRequest))
	testbed.Contains(t, strings.Join(created.Warnings, "\n"), "SecurityOpt apparmor is stored but not enforced", "CapAdd", "CapDrop", "CgroupParent", "DeviceCgroupRules", "Runtime", "OomKillDisable")

	type fields = map[string]json.RawMessage
	sent, got := dockertest.Decode[fields](t, runnersRequest), dockertest.Decode[fields](t, a.Want(200, "GET /v1.44/containers/"+created.ID+"/json", ""))
	wantWithin(t, "HostConfig", sent["HostConfig"], got["HostConfig"])
	wantWithin(t, "Networks", dockertest.Decode[fields](t, string(sent["NetworkingConfig"]))["EndpointsConfig"], dockertest.Decode[fields](t, string(got["NetworkSettings"]))["Networks"])
	delete(sent, "HostConfig")
	delete(sent, "NetworkingConfig")
	config, err := json.Marshal(sent)
	testbed.Check(t, err)
	wantWithin(t, "Config", config, got["Config"])

	// What is stored and not enforced does not keep it from running.
	a.Want(204, "POST /containers/"+created.ID+"/start", "")
	testbed.Equal(t, "result", a.Want(200, "POST /containers/"+created.ID+"/wait", ""), `{"StatusCode":0}`)
}

func TestNamesAndIDsAreUnique(t *testing.T) {
	a := newAPI(t)
	var racing sync.WaitGroup
	var winners atomic.Int32
	for range 40 {
		racing.Go(func() {
			a.create("", "")
			status, _, rest := a.Begin("POST /containers/create?name=contested", `{"Image":"alpine"}`)
			if rest(); status == 201 {
				winners.Add(1)
			}
		})
	}
	racing.Wait()
	testbed.Equal(t, "those who got the name", winners.Load(), 1)
	seen, firstDigits := map[string]bool{}, map[string]int{}
	for _, c := range a.list("all=1") {
		seen[c.ID], seen[c.Names[0]] = true, true
		if firstDigits[c.ID[:1]]++; firstDigits[c.ID[:1]] == 2 {
			testbed.Contains(t, a.refuses(400, "DELETE /containers/"+c.ID[:1], ""), "multiple IDs")
		}
		testbed.Equal(t, "found by its short ID", a.inspect(c.ID[:12]).ID, c.ID)
	}
	testbed.Equal(t, "names and IDs", len(seen), 2*41)
	testbed.Equal(t, "containers", len(a.list("all=1")), 41)
}

func TestConfigIsLaidOverTheImages(t *testing.T) {
	a := newAPI(t)
	a.create("base", "")
	changes := url.Values{"changes": {`ENTRYPOINT ["echo"]`, `CMD ["theirs"]`, `ENV A="1 2" B=2`, "WORKDIR /w", "USER app", "LABEL l=image m=image", "EXPOSE 80 53/udp", "VOLUME /v"}}
	a.Want(201, "POST /commit?container=base&repo=app&"+changes.Encode(), "")
	for fields, want := range map[string]string{
		`"Labels":null`:                    "echo [theirs] app /w",
		`"Cmd":["ours"],"User":"me"`:       "echo [ours] me /w",
		`"Entrypoint":["env"]`:             "env [] app /w",
		`"Entrypoint":[""],"Cmd":["true"]`: "true [] app /w",
		`"Entrypoint":[],"WorkingDir":"/"`: "theirs [] app /",
	} {
		found := a.inspect(a.create("", `"Image":"app",`+fields))
		testbed.Equal(t, fields, fmt.Sprint(found.Path, " ", found.Args, " ", found.Config.User, " ", found.Config.WorkingDir), want)
	}
	id := a.run("", `"Image":"app","Entrypoint":["env"],"Tty":true,"Env":["B=ours","C=3","PATH"],"Labels":{"m":"ours"},"Hostname":"h"`)
	a.Want(200, "POST /containers/"+id+"/wait", "")
	testbed.Equal(t, "environment", a.Want(200, "GET /containers/"+id+"/logs?stdout=1", ""), "HOSTNAME=h\nTERM=xterm\nB=ours\nC=3\nA=1 2")
	found := a.inspect(id)
	testbed.Equal(t, "the rest", fmt.Sprint(found.Config.Labels, found.Config.ExposedPorts, found.Mounts[0].Destination), "map[l:image m:ours] map[53/udp:{} 80/tcp:{}]/v")
	testbed.Contains(t, a.refuses(400, "POST /commit?container=base&changes=RUN+true", ""), "RUN true", "the instructions are")
}
