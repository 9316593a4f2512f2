package deploy

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"maps"
	"net/url"
	"regexp"
	"slices"

	"github.com/belay-run/belay/internal/deployapi"
	"github.com/belay-run/belay/internal/mask"
)

var secretName = regexp.MustCompile(`(?i)SECRET|TOKEN|PASS|PWD|KEY|CREDENTIAL|AUTH|PRIVATE|DSN`)

func passwordIn(value string) string {
	parsed, err := url.Parse(value)
	if err != nil {
		return ""
	}
	password, _ := parsed.User.Password()
	return password
}

// secretsOf names the variables to mask. A short one counts only if it is listed, as it would turn up by chance.
func secretsOf(req *deployapi.Request) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(req.EnvVars)), func(name string) bool {
		value := req.EnvVars[name]
		return !slices.Contains(req.SecretVars, name) && (len(value) < 6 || !secretName.MatchString(name)) && passwordIn(value) == ""
	})
}

// newRelease keeps no variable's value.
func (s *Server) newRelease(req *deployapi.Request) *release {
	mac := hmac.New(sha256.New, s.key)
	_ = json.NewEncoder(mac).Encode(req) // plain data
	r := &release{Request: *req, Fingerprint: hex.EncodeToString(mac.Sum(nil)), Secrets: secretsOf(req)}
	r.Request.EnvVars, r.Request.SecretVars = nil, nil
	return r
}

// hiding masks the named variables, and the passwords of the environment's registries.
func (e *environment) hiding(names []string, variables map[string]string) mask.Secrets {
	var values []string
	for _, name := range names {
		values = append(values, variables[name], passwordIn(variables[name]))
	}
	for _, login := range e.Registries {
		values = append(values, string(login.Password))
	}
	return mask.New(values...)
}

func (e *environment) maskOf(req *deployapi.Request) mask.Secrets {
	return e.hiding(secretsOf(req), req.EnvVars)
}
