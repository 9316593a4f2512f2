package config

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/mail"
	"net/url"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/google/uuid"
	"go.yaml.in/yaml/v4"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/listen"
	"github.com/belay-run/belay/internal/textfile"
	"github.com/belay-run/belay/internal/yamlfile"
)

var (
	unknownKey   = regexp.MustCompile(`field (.+?) not found in type (struct {.*}|[^;\n]*)`)
	goType       = regexp.MustCompile(`cannot (?:unmarshal|construct) !!(.+?) into [^;\n]*`)
	namePattern  = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$`)
	netBoxObject = regexp.MustCompile(`^[a-z_]+\.[a-z]+/[0-9]{1,9}$`)
)

// Load reads a file. Its errors are container.ErrInvalid.
func Load(file string) (*Config, error) {
	text, err := textfile.ReadText(file)
	if err != nil {
		return nil, fault.Newf(container.ErrInvalid, "cannot read the deployment config: %w", err)
	}
	c := defaults()
	err = c.decode(file, text)
	// A later version's keys would only make for confusing errors.
	if err != nil && c.Version <= 1 {
		return nil, fault.Newf(container.ErrInvalid, "%s", explain(file, text, err))
	}
	dir, err := filepath.Abs(filepath.Dir(file))
	if err != nil {
		return nil, err
	}
	c.complete(dir)
	if problem := c.check(); problem != "" {
		return nil, fault.Newf(container.ErrInvalid, "%s: %s", file, problem)
	}
	return c, nil
}

func (c *Config) decode(file, text string) error {
	documents, err := yamlfile.Parse(file, text)
	if err != nil || len(documents) == 0 {
		return err
	}
	return documents[0].Load(c, yaml.WithKnownFields())
}

// explain rewords an error of decode for someone who knows the file, and not the Go types behind it.
func explain(file, text string, err error) string {
	located, ok := errors.AsType[*textfile.Error](err)
	if ok {
		return fmt.Sprintf("%s:%v", file, located)
	}
	message := strings.TrimPrefix(err.Error(), "yaml: ")
	message = unknownKey.ReplaceAllString(message, `there is no key "$1" here; docs/deploy.md lists the keys`)
	message = goType.ReplaceAllString(message, "$1 is not the kind of value that this key takes; a list goes in [ ]")
	lines := strings.Split(text, "\n")
	if slices.ContainsFunc(lines, textfile.IsIndentedWithTab) && !json.Valid([]byte(text)) {
		message += "; use plain spaces, and no tabs"
	}
	for i := range lines {
		odd := yamlfile.FindOddSpace(lines, i+1)
		if odd != nil {
			return fmt.Sprintf("%s: %s (line %d, column %d: %s)", file, message, odd.Line, odd.Column, odd.Reason)
		}
	}
	return file + ": " + message
}

func (c *Config) complete(dir string) {
	var paths []*Path
	if c.TLS != nil {
		paths = append(paths, &c.TLS.Cert, &c.TLS.Key)
	}
	for i := range c.Proxy.Certificates {
		paths = append(paths, &c.Proxy.Certificates[i].Cert, &c.Proxy.Certificates[i].Key)
	}
	if c.Auth != nil {
		c.Auth.UserClaim, paths = cmp.Or(c.Auth.UserClaim, "sub"), append(paths, &c.Auth.KeyFile)
	}
	if c.LDAP != nil {
		paths = append(paths, &c.LDAP.CA)
	}
	if c.Traefik != nil {
		c.Traefik.Port, paths = cmp.Or(c.Traefik.Port, 443), append(paths, &c.Traefik.File)
	}
	for name, e := range c.Environments {
		e = cmp.Or(e, new(Environment))
		c.Environments[name], e.Name, e.Docker, e.Bind = e, name, cmp.Or(e.Docker, Embedded), cmp.Or(e.Bind, "127.0.0.1")
		e.ID = strings.ToLower(cmp.Or(e.ID, uuid.NewSHA1(uuid.NameSpaceURL, []byte("belay:environment:"+name)).String()))
		if remote, err := url.Parse(e.Docker); err == nil && remote.Scheme == "tcp" {
			e.Address = cmp.Or(e.Address, remote.Hostname())
		}
		if e.Address = cmp.Or(e.Address, "127.0.0.1"); e.DockerTLS != nil {
			paths = append(paths, &e.DockerTLS.CA, &e.DockerTLS.Cert, &e.DockerTLS.Key)
		}
	}
	for _, p := range paths {
		p.anchor(dir)
	}
}

func isURL(text string, schemes ...string) bool {
	parsed, err := url.Parse(text)
	return err == nil && parsed.Host != "" && slices.Contains(schemes, parsed.Scheme)
}

// isGuarded reports whether nobody on the way can read or change what goes to a URL.
func isGuarded(text, secure, plain string) bool {
	parsed, _ := url.Parse(text)
	return isURL(text, secure) || isURL(text, plain) && listen.IsLoopback(parsed.Hostname())
}

func isHostPort(text string) bool {
	_, _, err := net.SplitHostPort(text)
	return err == nil
}

// unless returns the problem, if it is one.
func unless(holds bool, format string, args ...any) string {
	if holds {
		return ""
	}
	return fmt.Sprintf(format, args...)
}

// check returns the first problem.
func (c *Config) check() string {
	problems := []string{
		unless(c.Version == 1, "this belay reads configs of version 1; write version: 1, or upgrade belay"),
		unless(len(c.Environments) > 0, "environments needs at least one, such as staging: {docker: embedded}"),
		unless(c.Listen == "" || isHostPort(c.Listen) && (c.Listen != c.Proxy.HTTPS || strings.HasSuffix(c.Listen, ":0")), "listen must be host:port or :port, and not that of proxy.https"),
		unless(c.Listen == "" || c.Auth != nil, "listen needs auth, to say whose tokens are good"),
		unless(c.Listen == "" || c.TLS != nil || listen.IsLoopback(c.Listen), "tokens would cross the network in the clear; add tls, or listen on 127.0.0.1"),
		unless(isHostPort(c.Proxy.HTTPS), "proxy.https must be host:port, or :port for all hosts"),
		unless(c.Traefik == nil || slices.Contains([]string{".yml", ".yaml"}, filepath.Ext(string(c.Traefik.File))), "traefik.file must end in .yml or .yaml"),
		unless(c.NetBox == nil || isGuarded(c.NetBox.URL, "https", "http") && c.NetBox.Token != "", "netbox needs an https url, and token_env"),
	}
	if a := c.Auth; a != nil {
		keys := slices.DeleteFunc([]string{string(a.KeyFile), string(a.Secret), a.JWKS}, func(key string) bool { return key == "" })
		problems = append(problems,
			unless(a.Issuer != "" && a.Audience != "" && len(a.Algorithms) > 0, "auth needs issuer, audience and algorithms, such as [RS256]"),
			unless(len(keys) == 1, "auth needs exactly one of key_file, secret_env and jwks_url"),
			unless(a.JWKS == "" || isGuarded(a.JWKS, "https", "http"), "auth.jwks_url must be an https URL"),
			unless(a.Secret == "" || len(a.Secret) >= 32, "the secret of auth.secret_env must have at least 32 bytes"))
	}
	if l := c.LDAP; l != nil {
		problems = append(problems,
			unless(isGuarded(l.URL, "ldaps", "ldap") || l.StartTLS && isURL(l.URL, "ldap"), "ldap.url must be an ldaps URL, or an ldap one with start_tls: true"),
			unless((l.BindDN == "") == (l.Password == ""), "ldap needs both bind_dn and password_env, or neither"))
	}
	for i, w := range c.Webhooks {
		problems = append(problems, unless(isURL(w.URL, "http", "https") && w.Secret != "", "webhooks[%d] needs an http or https url, and secret_env to sign with", i))
	}
	if m := c.Email; m != nil {
		_, err := mail.ParseAddressList(strings.Join(append([]string{m.From}, m.To...), ","))
		problems = append(problems, unless(err == nil && m.From != "" && len(m.To) > 0 && isHostPort(m.Server), "email needs server as host:port, and addresses in from and to"))
	}
	ids := map[string]bool{}
	for _, name := range slices.Sorted(maps.Keys(c.Environments)) {
		e := c.Environments[name]
		if problem := cmp.Or(c.checkEnvironment(e), unless(!ids[e.ID], "another has its id")); problem != "" {
			problems = append(problems, fmt.Sprintf("environment %s: %s", name, problem))
		}
		ids[e.ID] = true
	}
	return cmp.Or(problems...)
}

func (c *Config) checkEnvironment(e *Environment) string {
	return cmp.Or(
		unless(namePattern.MatchString(e.Name), "its name must be up to 64 letters, digits, '-' and '_'"),
		unless(len(e.ID) == 36 && uuid.Validate(e.ID) == nil, "id must be a UUID"),
		unless(e.Docker == Embedded || strings.HasPrefix(e.Docker, "unix:///") || isURL(e.Docker, "tcp"), "docker must be embedded, unix:///PATH or tcp://HOST:PORT"),
		unless(net.ParseIP(e.Bind) != nil, "bind must be an IP address, such as 0.0.0.0"),
		unless(c.Listen == "" || e.Owner != "" || e.Group != "", "it needs an owner or an ldap_group"),
		unless(e.Group == "" || c.LDAP != nil, "ldap_group needs the ldap section"),
		unless(!slices.ContainsFunc(e.VolumeRoots, func(root string) bool { return !path.IsAbs(root) }), "volume_roots must be absolute paths"),
		unless(e.Portainer == "" || isURL(e.Portainer, "http", "https"), "portainer must be its URL there, such as https://portainer.example.com/#!/2"),
		unless(e.NetBox == "" || netBoxObject.MatchString(e.NetBox) && c.NetBox != nil, "netbox_object must be a type and an ID, such as dcim.device/7, and needs the netbox section"),
	)
}
