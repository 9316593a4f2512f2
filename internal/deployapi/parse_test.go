package deployapi_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/belay-run/belay/internal/deployapi"
	"github.com/belay-run/belay/internal/testbed"
)

func TestRequestsAsProgramsWriteThem(t *testing.T) {
	const body = "\ufeff" + `{"ports": [{"container_port": 8080.0, "host_port": 8e3}], "env_vars": {"W": "\ud83d\ude00\/"}}`
	req, err := deployapi.ParseRequest(strings.NewReader(body))
	testbed.Check(t, err)
	testbed.Equal(t, "the port", req.Ports[0], deployapi.Port{ContainerPort: 8080, HostPort: 8000})
	testbed.Equal(t, "the variable", req.EnvVars["W"], "😀/")
}

func TestBadRequestsNameTheCause(t *testing.T) {
	for body, want := range map[string]string{
		`{"ports": [{"container_port": 80.5}]}`: "container_port cannot be this number",
		`{"nick": "a"}`:                         `has the field "nick"`,
		`[]`:                                    "must be a JSON object",
		"```json\n{}\n```":                      "Markdown code fence",
		"{\"name\":\u00a0\"a\"}":                "line 1, column 9: here is a no-break space",
		"{\"name\": \"caf\xe9\"}":               "not UTF-8",
	} {
		_, err := deployapi.ParseRequest(strings.NewReader(body))
		testbed.Contains(t, fmt.Sprint(err), want)
	}
}

func TestRepeatedKeyOfARequestAddsToTheFirst(t *testing.T) {
	const body = `{"health_check": {"endpoint": "/1.0", "port": 8e1}, "health_check": {"retries": 2.0}}`
	req, err := deployapi.ParseRequest(strings.NewReader(body))
	testbed.Check(t, err)
	check, err := json.Marshal(req.HealthCheck)
	testbed.Check(t, err)
	testbed.Contains(t, string(check), `"endpoint":"/1.0"`, `"port":80`, `"retries":2`)
}
