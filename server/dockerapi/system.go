package dockerapi

import (
	"cmp"
	"io"
	"net/http"
	"os"
	"runtime"
	"time"

	"github.com/docker/docker/api/types"
	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/events"
	"github.com/docker/docker/api/types/registry"
	"github.com/docker/docker/api/types/swarm"
	"github.com/docker/docker/api/types/system"
	"github.com/docker/docker/pkg/meminfo"
	"github.com/opencontainers/go-digest"
	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/server/dockerapi/internal/daemon"
)

func (*Server) ping(x *exchange) error {
	x.Header().Set("Content-Type", "text/plain; charset=utf-8")
	x.Header().Set("Cache-Control", "no-cache, no-store, must-revalidate")
	x.Header().Set("Builder-Version", "1") // so that a build asks at once, and hears why not
	_, err := io.WriteString(x, "OK")
	return err
}

func uname() (release, machine string) {
	var name unix.Utsname
	_ = unix.Uname(&name) // it fails only for a bad pointer
	return unix.ByteSliceToString(name.Release[:]), unix.ByteSliceToString(name.Machine[:])
}

func (s *Server) showVersion(x *exchange) error {
	kernel, _ := uname()
	version := types.Version{
		Version: s.version, APIVersion: apiVersion, MinAPIVersion: minAPIVersion, Os: "linux", Arch: runtime.GOARCH, GoVersion: runtime.Version(), KernelVersion: kernel,
	}
	version.Platform.Name = "belay"
	return reply(x, http.StatusOK, version, nil)
}

func (s *Server) info(x *exchange) error {
	kernel, machine := uname()
	host, _ := os.Hostname()
	memory, _ := meminfo.Read() // not every system says
	states, images := s.daemon.Counts()
	info := system.Info{
		ID: digest.FromString(host + s.daemon.Dir).Encoded()[:32], Name: host, ServerVersion: s.version, SystemTime: time.Now().Format(time.RFC3339Nano),
		OSType: "linux", OperatingSystem: "belay", KernelVersion: kernel, Architecture: machine, NCPU: runtime.NumCPU(), MemTotal: cmp.Or(memory, new(meminfo.Memory)).MemTotal,
		Images: images, ContainersRunning: states[container.StateRunning], ContainersPaused: states[container.StatePaused],
		Driver: daemon.RuntimeName, DockerRootDir: s.daemon.Dir, LoggingDriver: "json-file", LiveRestoreEnabled: !s.daemon.Ephemeral,
		DefaultRuntime: daemon.RuntimeName, Runtimes: map[string]system.RuntimeWithStatus{daemon.RuntimeName: {}},
		Plugins:            system.PluginsInfo{Volume: []string{"local"}, Network: []string{"bridge", "host", "null"}, Log: []string{"json-file", "local"}},
		IndexServerAddress: "https://index.docker.io/v1/", RegistryConfig: new(registry.ServiceConfig), Swarm: swarm.Info{LocalNodeState: swarm.LocalNodeStateInactive},
	}
	for _, n := range states {
		info.Containers += n
	}
	info.ContainersStopped = info.Containers - info.ContainersRunning - info.ContainersPaused
	return reply(x, http.StatusOK, info, nil)
}

func (s *Server) events(x *exchange) error {
	args, err := x.filters()
	if err != nil {
		return err
	}
	since, until, err := x.period()
	if err != nil {
		return err
	}
	return s.daemon.Events(x.Context(), args, since, until, func() { x.begin("application/json") }, func(m events.Message) error { return send(x, m) })
}
