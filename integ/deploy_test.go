package integ

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/docker/docker/api/types/container"
	"github.com/golang-jwt/jwt/v5"

	"github.com/belay-run/belay/internal/deployapi"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/dockertest"
)

func TestDeployUpdatesUnderLoad(t *testing.T) {
	// Only the container that crashes goes without a health check, and a busy machine is slow to run even that.
	onEachDaemon(t, "rollout: {settle: 30s}ENVIRONMENTportainer: 'https://portainer.test/#!/2'", func(d *deployer) {
		t := d.T
		first := d.deploy(201, "v1", "")
		testbed.Equal(t, "the first", fmt.Sprintln(first.Name, first.EnvironmentID, first.Status, first.Version, first.Outcome.Strategy, first.Outcome.HealthCheckPassed, first.Container.State),
			fmt.Sprintln(d.name, d.id, "running v1 rolling true running"))
		testbed.Equal(t, "its URL", first.URL, "http://127.0.0.1:"+first.Container.Ports["8080/tcp"])
		testbed.Contains(t, first.Links.Portainer, "https://portainer.test/#!/2/docker/containers/"+first.Container.ID)
		again := d.deploy(200, "v1", `"restart_policy": "unless-stopped"`)
		testbed.Equal(t, "the same again", fmt.Sprint(again.Container.ID, again.UpdatedAt, again.Outcome.UpdateType), fmt.Sprint(first.Container.ID, first.UpdatedAt, "none"))

		answers := load(t, first.URL, nil)
		for tag, want := range map[string]string{"sick": "HTTP_503", "deaf": "ECONNREFUSED"} {
			testbed.Contains(t, d.want(500, "POST /containers", d.request(tag, impatient)),
				`"error":"deployment_failed","message":"Container health check failed, rolled back to previous version"`, `"attempted_version":"`+tag, `"failed_attempts":2`, want,
				`"rollback":{"performed":true,"current_version":"v1","container_id":"`+first.Container.ID+`","status":"running"}`, `"current_state":{"version":"v1","status":"running"}`)
		}
		testbed.Contains(t, d.want(500, "POST /containers", d.request("crash", "")), "Container exited after it was started, rolled back", "starting with")
		testbed.Contains(t, d.want(500, "POST /containers", d.request("crash", `"health_check": {"enabled": false}, "restart_policy": "no"`)), "exited with status 3")
		testbed.Contains(t, d.want(500, "POST /containers", d.request("v2", `"volumes": [{"source": "`+d.dir+`/data/absent", "target": "/data"}]`)), "failed to start, rolled back", "does not exist")
		testbed.Contains(t, d.want(422, "POST /containers", d.request("absent", "")), `"error":"invalid_image","message":"Cannot pull Docker image"`, `"registry":"`+d.registry.Host, "app:absent")
		aborted := make(chan string)
		go func() { _, text, _ := d.send("POST /containers", d.request("deaf", "")); aborted <- text }()
		eventually(t, "it is being checked", func() bool { return strings.Contains(d.want(200, "GET /containers", ""), "checking") })
		d.want(204, "POST "+first.Links.Self+"/abort", "")
		testbed.Contains(t, <-aborted, ownerDN+" aborted it", "rolled back")
		d.want(409, "POST "+first.Links.Self+"/abort", "")
		busy := strings.TrimPrefix(d.api, "http://127.0.0.1:")
		testbed.Contains(t, d.want(400, "POST /containers", d.request("v2", `"ports": [{"container_port": 8080, "host_port": `+busy+`}]`)), `"port_conflict"`, `"requested_port":`+busy)
		testbed.Equal(t, "answers through the bad updates", answers(), "200 v1")
		testbed.Equal(t, "containers", d.containers(), "NAME=v1")

		answers = load(t, first.URL, nil)
		req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, first.URL+"/slow", nil)
		req.Close = true
		slow, err := http.DefaultClient.Do(req)
		testbed.Check(t, err)
		defer slow.Body.Close()
		second := d.deploy(200, "v2", "")
		testbed.Equal(t, "the second", fmt.Sprintln(second.ID, second.URL, second.Version, second.PreviousVersion, second.Outcome.UpdateType, second.Outcome.OldContainerRemoved),
			fmt.Sprintln(first.ID, first.URL, "v2 v1 version_upgrade true"))
		text, err := io.ReadAll(slow.Body)
		testbed.Equal(t, "a request that was under way", fmt.Sprint(string(text), err), "v1<nil>")
		changed := `"env_vars": {"SUFFIX": "+"}, "volumes": [{"source": "` + d.dir + `/data", "target": "/data", "read_only": true}], "ports": [{"container_port": 8080}, {"container_port": 5353, "protocol": "udp"}]`
		third := dockertest.Decode[deployapi.Deployment](t, d.want(200, "PUT "+first.Links.Self, d.request("v2", changed)))
		testbed.Equal(t, "the third", third.Outcome.UpdateType, "config_change")
		testbed.Equal(t, "answers through the good updates", answers(), "200 v1; 200 v2; 200 v2+")
		testbed.Equal(t, "containers", d.containers(), "NAME=v2")
		testbed.Equal(t, "its volume", fetch(t, first.URL+"/file"), "200 mounted")

		conn, err := new(net.Dialer).DialContext(t.Context(), "udp", "127.0.0.1:"+third.Container.Ports["5353/udp"])
		testbed.Check(t, err)
		defer conn.Close()
		eventually(t, "a datagram is answered", func() bool {
			answer := make([]byte, 2)
			_, _ = conn.Write([]byte("?"))
			_ = conn.SetReadDeadline(time.Now().Add(time.Second))
			_, _ = conn.Read(answer)
			return string(answer) == "v2"
		})
		testbed.Check(t, d.docker.ContainerRestart(t.Context(), d.name, container.StopOptions{}))
		eventually(t, "it serves after a restart", func() bool { return fetch(t, first.URL) == "200 v2+" })

		testbed.Contains(t, d.want(200, "GET /containers", ""), third.Container.ID)
		d.want(204, "DELETE "+first.Links.Self, "")
		d.want(404, "GET "+first.Links.Self, "")
		testbed.Contains(t, fetch(t, first.URL), "connection refused")
	})
}

func TestDeployRefusals(t *testing.T) {
	onEachDaemon(t, "ENVIRONMENTteam: ['UID=Member, ou=users']\n    domains: ['*.apps.test']", func(d *deployer) {
		t := d.T
		const stranger = "uid=jdoe,ou=users,dc=example,dc=com"
		bearer := func(token string) []string { return []string{"Authorization", "Bearer " + token} }
		unsigned, _ := jwt.NewWithClaims(jwt.SigningMethodNone, claimsOf(ownerDN, nil)).SignedString(jwt.UnsafeAllowNoneSignatureType)
		otherAlgorithm, _ := jwt.NewWithClaims(jwt.SigningMethodHS512, claimsOf(ownerDN, nil)).SignedString([]byte(tokenSecret))
		otherKey, _ := jwt.NewWithClaims(jwt.SigningMethodHS256, claimsOf(ownerDN, nil)).SignedString([]byte("another"))
		for _, headers := range [][]string{
			{"Authorization", "", "X-User-DN", ownerDN}, append(bearer(tokenOf(stranger, nil)), "X-User-DN", ownerDN), bearer(unsigned), bearer(otherAlgorithm), bearer(otherKey),
			bearer(tokenOf(ownerDN, jwt.MapClaims{"iss": "them"})), bearer(tokenOf(ownerDN, jwt.MapClaims{"aud": "else"})),
			bearer(tokenOf(ownerDN, jwt.MapClaims{"exp": 1})), bearer(tokenOf(ownerDN, jwt.MapClaims{"exp": nil})), bearer(tokenOf("", nil)),
		} {
			testbed.Contains(t, d.want(401, "POST /containers", d.request("v1", ""), headers...), `"unauthorized"`)
		}
		testbed.Contains(t, d.want(403, "POST /containers", d.request("v1", ""), bearer(tokenOf(stranger, nil))...),
			`{"error":"forbidden","message":"User does not have access to this environment","details":"User '`+stranger+`' is not owner or team member of environment 'test'"}`)
		d.want(200, "GET /containers", "", append(bearer(tokenOf("uid=member,ou=users", nil)), "X-User-DN", "uid=MEMBER,ou=users")...)
		testbed.Equal(t, "environments", d.want(200, "GET /api/environments", ""), `{"environments":[{"id":"`+d.id+`","name":"test"}]}`+"\n")
		const absent = "550e8400-e29b-41d4-a716-446655440099"
		testbed.Contains(t, d.want(404, "POST /api/environments/"+absent+"/containers", d.request("v1", "")), `{"error":"not_found","message":"Environment not found","details":"No environment with ID `+absent+`"}`)
		d.want(404, "PUT /containers/"+d.name, d.request("v1", ""))

		for fields, want := range map[string]string{
			`"name": "a"`: "name", `"name": "a.b"`: "name", `"image": "app:1"`: "image", `"tag": ""`: "tag", `"tag": "sha256:abc"`: "tag", `"restart_policy": "sometimes"`: "restart_policy",
			`"ports": [{"container_port": 70000}]`: "ports[0].container_port", `"ports": [{"container_port": "80"}]`: "ports.container_port", `"ports": [{"protocol": "sctp"}]`: "ports[0].protocol",
			`"volumes": [{"source": "../x", "target": "/x"}]`: "volumes[0].source", `"health_check": {"endpoint": "health"}`: "health_check.endpoint", `"health_check": {"retries": 0}`: "health_check.retries",
			`"https_routing": {"enabled": true}`: "https_routing.hostname", `"https_routing": {"enabled": true, "hostname": "a.elsewhere.test"}`: "https_routing.hostname",
			"\"https_routing\": {\"enabled\": true, \"hostname\": \"a.apps.test\", \"path_prefix\": \"/`)\"}": "https_routing.path_prefix",
			`"https_routing": {"enabled": true, "hostname": "a.apps.test", "middlewares": ["auth"]}`:          "https_routing.middlewares",
			`"colour": "red"`: "body", `"env_vars": {"A": "` + strings.Repeat("a", 1<<20) + `"}`: "body", `"name"`: "body",
		} {
			testbed.Contains(t, d.want(400, "POST /containers", d.request("v1", fields)), `"validation_error"`, `"field":"`+want+`"`)
		}
		testbed.Check(t, os.Symlink(t.TempDir(), filepath.Join(d.dir, "data", "way-out")))
		for _, source := range []string{"", "/data-beside", "/data/..", "/data/way-out", "/data/way-out/new"} {
			testbed.Contains(t, d.want(403, "POST /containers", d.request("v1", `"volumes": [{"source": "`+d.dir+source+`", "target": "/data"}]`)), "volume_roots")
		}
		testbed.Contains(t, d.want(500, "POST /containers", d.request("sick", impatient)), `"message":"Container health check failed"`, `"rollback":{"performed":false}`)
		testbed.Equal(t, "deployments", d.want(200, "GET /containers", ""), `{"containers":[]}`+"\n")

		first := d.deploy(201, "v1", "")
		port := first.Container.Ports["8080/tcp"]
		testbed.Contains(t, d.want(400, "POST /containers", d.request("v1", `"name": "`+d.name+`2", "ports": [{"container_port": 8080, "host_port": `+port+`}]`)),
			`{"error":"port_conflict","message":"Host port already in use by another container","details":{"requested_port":`+port+`,"conflicting_container":"`+d.name+`","conflicting_container_id":"`+first.Container.ID+`"}}`)
		d.want(404, "DELETE /api/environments/other/containers/"+first.ID, "", bearer(tokenOf("uid=stranger", nil))...)
		d.want(422, "POST /api/environments/other/containers", d.request("v1", `"name": "`+d.name+`2"`), bearer(tokenOf("uid=stranger", nil))...)

		d.want(400, "POST /images", "")
		d.deploy(201, "v1", `"name": "`+d.name+`-new"`)
		d.deploy(200, "v2", "")

		foreign, err := d.docker.ContainerCreate(t.Context(), &container.Config{Image: first.Image}, nil, nil, nil, d.name+"3")
		testbed.Check(t, err)
		testbed.Contains(t, d.want(409, "POST /containers", d.request("v1", `"name": "`+d.name+`3"`)), `"error":"conflict","message":"Container name already exists in this environment"`, foreign.ID[:12])
		testbed.Check(t, d.docker.ContainerRemove(t.Context(), foreign.ID, container.RemoveOptions{}))
	})
}

func TestDeployCutsOffAClientThatStalls(t *testing.T) {
	t.Parallel()
	d := newDeployer(t, "local", "rollout: {settle: 300ms, drain: 1s}")
	url := d.deploy(201, "v1", "").URL
	stall(t, url)
	d.deploy(200, "v2", "")
	testbed.Equal(t, "the page", fetch(t, url), "200 v2")
	testbed.Equal(t, "containers", d.containers(), "NAME=v2")
}

// stall starts a request whose body never comes.
func stall(t *testing.T, url string) {
	conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", strings.TrimPrefix(url, "http://"))
	testbed.Check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	fmt.Fprint(conn, "POST /slow HTTP/1.1\r\nHost: app\r\nContent-Length: 1\r\n\r\n")
}

func TestDeployKilledInEachPhase(t *testing.T) {
	onEachDaemon(t, "", func(d *deployer) {
		t := d.T
		url, serving := d.deploy(201, "v1", "").URL, "v1"
		for _, c := range []struct {
			phase, tag, held string
			finishes         bool
		}{
			{"pulling", "", "POST .*/images/create", false}, {"starting", "", "POST .*/containers/create", false}, {"starting", "", "POST .*/start", false},
			{"checking", "deaf", "", false}, {"rolling_back", "crash", "DELETE .*/containers/", false},
			{"draining", "", "", true}, {"removing", "", "POST .*/stop", true}, {"removing", "", "DELETE .*/containers/", true}, {"renaming", "", "POST .*/rename", true},
			{"deleting", "", "POST .*/stop", true},
		} {
			next := map[string]string{"v1": "v2", "v2": "v1"}[serving]
			request, body := "POST /containers", d.request(cmp.Or(c.tag, next), "")
			if c.phase == "deleting" {
				request, body = "DELETE /containers/"+d.name, ""
			}
			if c.held != "" {
				d.gate.hold.Store(regexp.MustCompile(c.held))
			} else if c.phase == "draining" {
				stall(t, url)
			}
			cut := make(chan error, 1)
			var answer string
			go func() { _, text, err := d.send(request, body); answer = text; cut <- err }()
			if c.held != "" {
				select {
				case <-d.gate.reached:
				case err := <-cut:
					t.Fatalf("it ended before %s in %s (%v)\n%s", c.held, c.phase, err, answer)
				}
			}
			eventually(t, "it is "+c.phase, func() bool { return strings.Contains(d.want(200, "GET /containers", ""), `"phase":"`+c.phase) })
			testbed.Contains(t, d.want(409, "POST /containers", d.request("v1", "")), "in progress")
			d.server.end(syscall.SIGKILL)
			testbed.Equal(t, "the caller is left without an answer", <-cut != nil, true)

			d.start()
			if c.finishes {
				serving = next
			}
			if c.phase != "deleting" {
				testbed.Equal(t, "the page at once, after "+c.phase, fetch(t, url), "200 "+serving)
			}
			eventually(t, "it has settled", func() bool { return !strings.Contains(d.want(200, "GET /containers", ""), `"phase"`) })
			testbed.Equal(t, "containers after "+c.phase, d.containers(), map[bool]string{true: "NAME=" + serving}[c.phase != "deleting"])
		}
		audit, err := os.ReadFile(filepath.Join(d.home, "deploy", "audit.jsonl"))
		testbed.Check(t, err)
		testbed.Equal(t, "audited", fmt.Sprint(strings.Count(string(audit), "deployment.succeeded"), strings.Count(string(audit), "deployment.failed"), strings.Count(string(audit), "deployment.removed")), "5 5 1")
	})
}

// routed returns a transport that sends every host to one address.
func routed(t *testing.T, address string, authorities ...string) *http.Transport {
	roots := x509.NewCertPool()
	for _, file := range authorities {
		text, err := os.ReadFile(file)
		testbed.Check(t, err)
		roots.AppendCertsFromPEM(text)
	}
	transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "tcp", address)
	}}
	t.Cleanup(transport.CloseIdleConnections)
	return transport
}

// testRoutes is for the built-in proxy and for Traefik. It returns the first route's URL.
func testRoutes(d *deployer, transport *http.Transport) string {
	t := d.T
	const site = `"ports": [], "https_routing": {"enabled": true, "hostname": "App.apps.test", "path_prefix": null}`
	get := func(path string) string {
		return strings.Join(strings.Fields(ask(t, transport, http.MethodGet, "https://app.apps.test"+path)), " ")
	}
	url := d.deploy(201, "v1", site).HTTPSURL
	d.want(409, "POST /containers", d.request("v1", site+`, "name": "`+d.name+`-api"`))
	d.deploy(201, "v2", `"name": "`+d.name+`-api", "env_vars": {"SUFFIX": "api"}, "https_routing": {"enabled": true, "hostname": "app.apps.test", "path_prefix": "/api", "middlewares": ["compress", "rate-limit"]}`)
	eventually(t, "both are routed", func() bool { return get("/api") == "200 v2api" })
	testbed.Equal(t, "by prefix", get("/api/big")+", "+get("/apiary/big"), "200 v2api (compressed), 200 v1")
	eventually(t, "the limit is met", func() bool { get("/api"); return strings.HasPrefix(get("/api"), "429") })

	answers := load(t, "https://app.apps.test/", transport)
	testbed.Contains(t, d.want(500, "POST /containers", d.request("sick", site+","+impatient)), `"https_url":"`+url)
	d.deploy(200, "v2", site)
	testbed.Equal(t, "answers", answers(), "200 v1; 200 v2")
	d.want(204, "DELETE /containers/"+d.name, "")
	eventually(t, "the route is gone", func() bool { return strings.HasPrefix(get("/"), "404") })
	return url
}

func TestDeployRoutes(t *testing.T) {
	t.Parallel()
	authority, address := testbed.NewAuthority(t, "app.apps.test"), testbed.FreeAddress(t)
	d := newDeployer(t, "local", fmt.Sprintf("proxy: {https: %q, certificates: [{cert: %q, key: %q}], rate_limit: {average: 1, burst: '9'}}", address, authority.Cert, authority.Key))
	testbed.Equal(t, "the URL", testRoutes(d, routed(t, address, authority.CA)), "https://app.apps.test"+strings.TrimPrefix(address, "127.0.0.1"))
	d.deploy(201, "v1", `"https_routing": {"enabled": true, "hostname": "other.test"}`)
	testbed.Equal(t, "under the proxy's own authority", ask(t, routed(t, address, filepath.Join(d.home, "deploy", "ca.pem")), http.MethodGet, "https://other.test"), "200 v1")
}
