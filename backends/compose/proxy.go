package compose

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/compose-spec/compose-go/v2/types"
	"github.com/docker/docker/api/types/mount"

	"github.com/belay-run/belay/backends/internal/sandbox"
)

// scopeProxy gives a service the variables for the lab's proxy, if there is one. direct lists the lab's own hosts.
func (l *lab) scopeProxy(s *types.ServiceConfig, direct []string) {
	if l.proxy == nil {
		return
	}
	written := s.Environment.ToMapping()
	own := types.NewMapping(l.images[s.Name].Config.Env)
	maps.Copy(own, written)
	use := sandbox.ProxyUse{Proxy: l.proxy, Direct: direct, Env: maps.Clone(own)}
	// The workflow's variables are for steps, and not for the service's command.
	if s.Name == l.service {
		maps.Copy(use.Env, l.manifest.Settings.Env)
	}
	l.proxyUse[s.Name] = use

	env := types.Mapping(sandbox.KeepingOptions(use.Variables(), own))
	for _, name := range slices.Sorted(maps.Keys(env)) {
		if written[name] != "" && strings.HasSuffix(strings.ToLower(name), "_proxy") {
			l.notice("service %s: %s is replaced, since the lab uses belay's proxy", s.Name, name)
		}
	}
	s.Environment = types.MappingWithEquals{}.OverrideBy(s.Environment).OverrideBy(env.ToMappingWithEquals())
}

// useProxy writes the files that the proxy's variables name, and has the container trust the proxy.
func (m *member) useProxy(ctx context.Context) error {
	use, proxied := m.lab.proxyUse[m.service]
	if !proxied {
		return nil
	}
	for _, point := range m.mounts {
		if point.Type != mount.TypeTmpfs {
			use.Mounts = append(use.Mounts, point.Destination)
		}
	}
	if err := m.box.UseProxy(ctx, use); err != nil {
		return fmt.Errorf("service %s: %w", m.name, err)
	}
	return nil
}
