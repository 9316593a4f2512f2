// Package deployapi has the bodies of the deployment API, which
// server/deploy/openapi.yaml describes, and a client for it.
package deployapi

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/distribution/reference"
	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/internal/jsonvalue"
	"github.com/belay-run/belay/internal/textfile"
)

// Request asks for a deployment. Without the values of EnvVars, it is a stored format.
type Request struct {
	Name    string            `json:"name"`
	Image   string            `json:"image"`
	Tag     string            `json:"tag"`
	Ports   []Port            `json:"ports,omitempty"`
	EnvVars map[string]string `json:"env_vars,omitempty"`
	// SecretVars names variables to mask in logs, beside those that look secret.
	SecretVars    []string     `json:"secret_vars,omitempty"`
	Volumes       []Volume     `json:"volumes,omitempty"`
	RestartPolicy string       `json:"restart_policy,omitempty"`
	HealthCheck   *HealthCheck `json:"health_check,omitempty"`
	Routing       *Routing     `json:"https_routing,omitempty"`
}

// Port is a container's port, served on one of the host's that stays the same. With no HostPort, the server picks one.
type Port struct {
	ContainerPort int    `json:"container_port"`
	HostPort      int    `json:"host_port,omitempty"`
	Protocol      string `json:"protocol,omitempty"`
}

// Volume is a named volume, or a path of the environment's host.
type Volume struct {
	Source   string `json:"source"`
	Target   string `json:"target"`
	ReadOnly bool   `json:"read_only,omitempty"`
}

// HealthCheck says when a new container can take traffic. Its times are in seconds.
type HealthCheck struct {
	Enabled *bool `json:"enabled,omitempty"`
	// Endpoint is a path that must answer 200, or TCP.
	Endpoint string `json:"endpoint"`
	Port     int    `json:"port"`
	Interval *int   `json:"interval,omitempty"`
	Timeout  *int   `json:"timeout,omitempty"`
	Retries  *int   `json:"retries,omitempty"`
}

// TCP is the HealthCheck.Endpoint for which a connection is enough.
const TCP = "tcp"

// Routing sends a hostname's HTTPS requests to the container.
type Routing struct {
	Enabled     bool     `json:"enabled"`
	Hostname    string   `json:"hostname"`
	PathPrefix  string   `json:"path_prefix,omitempty"`
	Middlewares []string `json:"middlewares,omitempty"`
}

// The middlewares.
const (
	Compress  = "compress"
	RateLimit = "rate-limit"
)

// Problem is what is wrong with one field.
type Problem struct {
	Field   string `json:"field"`
	Message string `json:"message"`
}

func (p Problem) Error() string { return p.Field + " " + p.Message }

// ParseRequest reads one, and does not check its values. Its error is a Problem, which quotes none of them.
func ParseRequest(r io.Reader) (*Request, error) {
	data, err := readJSON(r)
	if err != nil {
		return nil, Problem{Field: "body", Message: fmt.Sprintf("must be one JSON object of at most 1 MiB (%v)", err)}
	}
	req := new(Request)
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	err = decoder.Decode(req)
	if err == nil {
		return req, nil
	}
	mistyped, ok := errors.AsType[*json.UnmarshalTypeError](err)
	if ok && mistyped.Field != "" {
		kind, _, _ := strings.Cut(mistyped.Value, " ")
		message := fmt.Sprintf("cannot be this %s; see the OpenAPI file for its type", kind)
		return nil, Problem{Field: mistyped.Field, Message: message}
	}
	field, unknown := strings.CutPrefix(err.Error(), "json: unknown field ")
	if unknown {
		return nil, Problem{Field: "body", Message: "has the field " + field + ", which there is none of"}
	}
	return nil, Problem{Field: "body", Message: "must be a JSON object"}
}

// readJSON returns a value as encoding/json needs it: in UTF-8, and with 8080.0 written as 8080.
func readJSON(r io.Reader) ([]byte, error) {
	data, err := io.ReadAll(r)
	if err != nil {
		return nil, err
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	if _, err := jsonvalue.Parse([]byte(text)); err != nil {
		return nil, err
	}
	return jsonvalue.WithIntegers(text), nil
}

// Reference joins the image and its tag or digest.
func (r *Request) Reference() string {
	if strings.Contains(r.Tag, ":") {
		return r.Image + "@" + r.Tag
	}
	return r.Image + ":" + r.Tag
}

// WebPort returns the container's port that routed requests go to, or zero.
func (r *Request) WebPort() int {
	if r.HealthCheck != nil && slices.ContainsFunc(r.Ports, func(p Port) bool { return p.ContainerPort == r.HealthCheck.Port && p.Protocol != "udp" }) {
		return r.HealthCheck.Port
	}
	for _, p := range r.Ports {
		if p.Protocol != "udp" {
			return p.ContainerPort
		}
	}
	return cmp.Or(r.HealthCheck, new(HealthCheck)).Port
}

var (
	namePattern     = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{1,63}$`)
	volumePattern   = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.-]{0,127}$`)
	tagPattern      = regexp.MustCompile(`^` + reference.TagRegexp.String() + `$`)
	hostnamePattern = regexp.MustCompile(`^([a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?\.)+[a-z]([a-z0-9-]{0,61}[a-z0-9])?$`)
	prefixPattern   = regexp.MustCompile(`^(/[A-Za-z0-9._~-]+)*$`)
	endpointPattern = regexp.MustCompile(`^/[!-~]*$`)
)

type problems []Problem

func (all *problems) need(holds bool, field, message string) {
	if !holds && len(*all) < 50 {
		*all = append(*all, Problem{field, message})
	}
}

func (all *problems) port(number, least int, field string) {
	all.need(least <= number && number <= 65535, field, "must be given as a port from 1 to 65535")
}

// Normalize fills in the defaults and drops what is not enabled, so that requests which mean the same are equal.
func (r *Request) Normalize() []Problem {
	var all problems
	all.need(namePattern.MatchString(r.Name), "name", "must be 2 to 64 letters, digits, '-' and '_', starting with a letter or digit")
	named, err := reference.ParseNormalizedNamed(r.Image)
	all.need(err == nil && reference.IsNameOnly(named), "image", "must be an image's name without its tag, such as nginx or registry.example.com/team/app")
	all.need(tagPattern.MatchString(r.Tag) || digest.Digest(r.Tag).Validate() == nil, "tag", "must be a tag such as latest or 1.25.0, or a whole sha256: digest")
	r.RestartPolicy = cmp.Or(r.RestartPolicy, "unless-stopped")
	all.need(slices.Contains([]string{"no", "always", "unless-stopped", "on-failure"}, r.RestartPolicy), "restart_policy", "must be no, always, unless-stopped or on-failure")
	all.need(len(r.Ports) <= 100 && len(r.Volumes) <= 100, "ports and volumes", "can each have 100 entries")
	for i := range r.Ports[:min(len(r.Ports), 100)] {
		p, field := &r.Ports[i], fmt.Sprintf("ports[%d].", i)
		p.Protocol = cmp.Or(p.Protocol, "tcp")
		all.port(p.ContainerPort, 1, field+"container_port")
		all.port(p.HostPort, 0, field+"host_port")
		all.need(p.Protocol == "tcp" || p.Protocol == "udp", field+"protocol", "must be tcp or udp")
		all.need(!slices.ContainsFunc(r.Ports[:i], func(other Port) bool {
			return other.Protocol == p.Protocol && (other.ContainerPort == p.ContainerPort || other.HostPort == p.HostPort && p.HostPort != 0)
		}), field[:len(field)-1], "has a port that is listed already")
	}
	for name, value := range r.EnvVars {
		all.need(name != "" && !strings.ContainsAny(name, "=\x00") && !strings.ContainsRune(value, 0), "env_vars", "must have names without '=', and no NUL byte")
	}
	for _, name := range r.SecretVars {
		_, set := r.EnvVars[name]
		all.need(set, "secret_vars", "must list only names that are in env_vars")
	}
	for i, v := range r.Volumes[:min(len(r.Volumes), 100)] {
		field := fmt.Sprintf("volumes[%d].", i)
		all.need(path.IsAbs(v.Source) || volumePattern.MatchString(v.Source), field+"source", "must be an absolute path, or a volume's name")
		all.need(path.IsAbs(v.Target) && path.Clean(v.Target) != "/", field+"target", "must be an absolute path other than /")
		all.need(!slices.ContainsFunc(r.Volumes[:i], func(other Volume) bool { return path.Clean(other.Target) == path.Clean(v.Target) }), field+"target", "is listed already")
	}
	r.normalizeHealthCheck(&all)
	r.normalizeRouting(&all)
	return all
}

func (r *Request) normalizeHealthCheck(all *problems) {
	h := r.HealthCheck
	if h == nil || h.Enabled != nil && !*h.Enabled {
		r.HealthCheck = nil
		return
	}
	h.Enabled, h.Interval, h.Timeout, h.Retries = new(true), cmp.Or(h.Interval, new(5)), cmp.Or(h.Timeout, new(5)), cmp.Or(h.Retries, new(12))
	_, err := url.ParseRequestURI(h.Endpoint)
	all.need(h.Endpoint == TCP || endpointPattern.MatchString(h.Endpoint) && err == nil, "health_check.endpoint", `must be a path that starts with "/", or tcp`)
	all.port(h.Port, 1, "health_check.port")
	for i, n := range []int{*h.Interval, *h.Timeout, *h.Retries} {
		all.need(1 <= n && n <= 3600, "health_check."+[]string{"interval", "timeout", "retries"}[i], "must be from 1 to 3600")
	}
}

func (r *Request) normalizeRouting(all *problems) {
	route := r.Routing
	if route == nil || !route.Enabled {
		r.Routing = nil
		return
	}
	route.Hostname, route.PathPrefix = strings.ToLower(route.Hostname), strings.TrimRight(route.PathPrefix, "/")
	all.need(hostnamePattern.MatchString(route.Hostname) && len(route.Hostname) <= 253, "https_routing.hostname", "must be a whole domain name, such as app.example.com")
	all.need(prefixPattern.MatchString(route.PathPrefix) && path.Join("/", route.PathPrefix) == cmp.Or(route.PathPrefix, "/"), "https_routing.path_prefix", "must be a path such as /api, of letters, digits and '._~-'")
	route.Middlewares = slices.Compact(slices.Sorted(slices.Values(route.Middlewares)))
	for _, name := range route.Middlewares {
		all.need(name == Compress || name == RateLimit, "https_routing.middlewares", "can be compress and rate-limit")
	}
	all.need(r.WebPort() != 0, "https_routing", "needs a TCP port to route to, in ports or in health_check")
}
