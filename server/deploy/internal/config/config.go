// Package config reads the deployment server's file, which docs/deploy.md describes.
package config

import (
	"time"
)

// Config is valid, and has its defaults. Its paths are absolute.
type Config struct {
	// Implied is set for Default.
	Implied bool   `yaml:"-"`
	Version Number `yaml:"version"`
	// Listen, if set, is a TCP address for the API.
	Listen string `yaml:"listen"`
	TLS    *Pair  `yaml:"tls"`
	Auth   *Auth  `yaml:"auth"`
	LDAP   *LDAP  `yaml:"ldap"`

	Proxy   Proxy    `yaml:"proxy"`
	Traefik *Traefik `yaml:"traefik"`
	Rollout Rollout  `yaml:"rollout"`

	Environments map[string]*Environment `yaml:"environments"`

	Webhooks []Webhook `yaml:"webhooks"`
	Email    *Email    `yaml:"email"`
	NetBox   *NetBox   `yaml:"netbox"`
}

// Pair names the PEM files of a certificate and its key.
type Pair struct {
	Cert Path `yaml:"cert"`
	Key  Path `yaml:"key"`
}

// Auth says which tokens are good. It has one of KeyFile, Secret and JWKS.
type Auth struct {
	Issuer     string   `yaml:"issuer"`
	Audience   string   `yaml:"audience"`
	Algorithms []string `yaml:"algorithms"`
	KeyFile    Path     `yaml:"key_file"`
	Secret     Secret   `yaml:"secret_env"`
	JWKS       string   `yaml:"jwks_url"`
	// UserClaim has the user's DN.
	UserClaim string `yaml:"user_claim"`
}

// LDAP is the directory that has the environments' groups.
type LDAP struct {
	URL      string `yaml:"url"`
	StartTLS bool   `yaml:"start_tls"`
	CA       Path   `yaml:"ca"`
	BindDN   string `yaml:"bind_dn"`
	Password Secret `yaml:"password_env"`
}

// Proxy is where routed requests come in.
type Proxy struct {
	HTTPS        string `yaml:"https"`
	Certificates []Pair `yaml:"certificates"`
	RateLimit    struct {
		Average Number `yaml:"average"`
		Burst   Number `yaml:"burst"`
	} `yaml:"rate_limit"`
}

// Traefik takes the routed requests in place of the built-in proxy.
type Traefik struct {
	File         Path     `yaml:"file"`
	EntryPoints  []string `yaml:"entry_points"`
	CertResolver string   `yaml:"cert_resolver"`
	// Port is the one in URLs.
	Port Number `yaml:"port"`
}

// Rollout has the times of a rolling update.
type Rollout struct {
	// Settle is how long a container with no health check must stay up.
	Settle Duration `yaml:"settle"`
	Drain  Duration `yaml:"drain"`
	Stop   Duration `yaml:"stop_timeout"`
}

// Embedded is the Environment.Docker that means belay's own API, in the server's process.
const Embedded = "embedded"

// Environment is a Docker daemon, and who may do what on it.
type Environment struct {
	Name      string `yaml:"-"`
	ID        string `yaml:"id"`
	Docker    string `yaml:"docker"`
	DockerTLS *struct {
		CA   Path `yaml:"ca"`
		Pair `yaml:",inline"`
	} `yaml:"docker_tls"`
	// Address is where the daemon's published ports are reached, and Bind is where the host ports listen.
	Address string `yaml:"address"`
	Bind    string `yaml:"bind"`

	Owner string   `yaml:"owner"`
	Team  []string `yaml:"team"`
	Group string   `yaml:"ldap_group"`

	VolumeRoots []string            `yaml:"volume_roots"`
	Domains     []string            `yaml:"domains"`
	Registries  map[string]Registry `yaml:"registries"`

	Portainer string `yaml:"portainer"`
	// NetBox is an object's type and ID, as dcim.device/7.
	NetBox string `yaml:"netbox_object"`
}

// Registry has the credentials for one.
type Registry struct {
	Username string `yaml:"username"`
	Password Secret `yaml:"password_env"`
}

// Webhook is told of each change.
type Webhook struct {
	URL    string `yaml:"url"`
	Secret Secret `yaml:"secret_env"`
}

// Email is sent for each change.
type Email struct {
	Server   string   `yaml:"server"`
	From     string   `yaml:"from"`
	To       []string `yaml:"to"`
	Username string   `yaml:"username"`
	Password Secret   `yaml:"password_env"`
}

// NetBox gets a journal entry for each change.
type NetBox struct {
	URL   string `yaml:"url"`
	Token Secret `yaml:"token_env"`
}

func defaults() *Config {
	c := &Config{Proxy: Proxy{HTTPS: "127.0.0.1:8443"}, Rollout: Rollout{Duration(time.Second), Duration(30 * time.Second), Duration(10 * time.Second)}}
	c.Proxy.RateLimit.Average, c.Proxy.RateLimit.Burst = 100, 50
	return c
}

// Default has one embedded environment, "local", for the store's owner alone.
func Default() *Config {
	c := defaults()
	c.Implied, c.Version, c.Environments = true, 1, map[string]*Environment{"local": nil}
	c.complete("/")
	return c
}
