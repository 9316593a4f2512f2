package proxy

import (
	"fmt"
	"io"
	"os"
	"path/filepath"

	"go.yaml.in/yaml/v4"

	"github.com/belay-run/belay/internal/durable"
	"github.com/belay-run/belay/server/deploy/internal/config"
)

// These are as much of Traefik's dynamic configuration as routes need.
type (
	traefikHTTP struct {
		Routers     map[string]traefikRouter     `yaml:"routers,omitempty"`
		Services    map[string]traefikService    `yaml:"services,omitempty"`
		Middlewares map[string]traefikMiddleware `yaml:"middlewares"`
	}
	traefikRouter struct {
		Rule        string   `yaml:"rule"`
		Service     string   `yaml:"service"`
		EntryPoints []string `yaml:"entryPoints,omitempty"`
		Middlewares []string `yaml:"middlewares,omitempty"`
		TLS         struct {
			CertResolver string `yaml:"certResolver,omitempty"`
		} `yaml:"tls"`
	}
	traefikService struct {
		LoadBalancer struct {
			Servers []traefikServer `yaml:"servers"`
		} `yaml:"loadBalancer"`
	}
	traefikServer struct {
		URL string `yaml:"url"`
	}
	traefikMiddleware struct {
		Compress  *struct{}     `yaml:"compress,omitempty"`
		RateLimit *traefikLimit `yaml:"rateLimit,omitempty"`
	}
	traefikLimit struct {
		Average config.Number `yaml:"average"`
		Burst   config.Number `yaml:"burst"`
	}
)

const traefikCompress, traefikRateLimit = "belay-compress", "belay-rate-limit"

// writeTraefik replaces the file in one step. Until then it has a name that Traefik passes over.
func writeTraefik(c *config.Config, services map[string]*generation) error {
	routes := traefikHTTP{map[string]traefikRouter{}, map[string]traefikService{}, map[string]traefikMiddleware{
		traefikCompress: {Compress: new(struct{})}, traefikRateLimit: {RateLimit: new(traefikLimit(c.Proxy.RateLimit))},
	}}
	for owner, g := range services {
		if g.Route == nil {
			continue
		}
		// No host or prefix can hold a backtick.
		name := "belay-" + owner
		router, service := traefikRouter{Rule: fmt.Sprintf("Host(`%s`)", g.Route.Host), Service: name, EntryPoints: c.Traefik.EntryPoints}, traefikService{}
		if router.TLS.CertResolver = c.Traefik.CertResolver; g.Route.Prefix != "" {
			router.Rule += fmt.Sprintf(" && (Path(`%s`) || PathPrefix(`%[1]s/`))", g.Route.Prefix)
		}
		if g.Route.RateLimit {
			router.Middlewares = append(router.Middlewares, traefikRateLimit)
		}
		if g.Route.Compress {
			router.Middlewares = append(router.Middlewares, traefikCompress)
		}
		service.LoadBalancer.Servers = []traefikServer{{"http://" + g.Route.Address}}
		routes.Routers[name], routes.Services[name] = router, service
	}
	err := replaceYAML(string(c.Traefik.File), map[string]traefikHTTP{"http": routes})
	if err != nil {
		return fmt.Errorf("write Traefik's file: %w", err)
	}
	return nil
}

// replaceYAML leaves the file as it was if anything fails.
func replaceYAML(file string, document any) error {
	text, err := yaml.Marshal(document)
	if err != nil {
		return err
	}
	return durable.WriteFile(filepath.Dir(file), func(w io.Writer) (string, error) {
		_, err := fmt.Fprintf(w, "# belay writes this file, and replaces it at each deployment.\n%s", text)
		if err != nil {
			return "", err
		}
		return file, w.(*os.File).Chmod(0o644) // Traefik may be another user
	})
}
