package compose

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/compose-spec/compose-go/v2/types"
	"github.com/docker/cli/cli/command"
	"github.com/docker/compose/v2/pkg/api"
	"github.com/docker/compose/v2/pkg/progress"

	"github.com/belay-run/belay/internal/splice"
	"github.com/belay-run/belay/internal/tail"
)

// builderVariable marks the copy of this program that builds. Compose's builder
// writes its log to the process's stdout and leaves goroutines behind, so it
// gets a process of its own.
const builderVariable = "_BELAY_COMPOSE_BUILD"

type buildRequest struct {
	Dir     string
	Project json.RawMessage
}

func init() {
	if os.Getenv(builderVariable) == "" {
		return
	}
	if err := serveBuild(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

func serveBuild() error {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	var req buildRequest
	if err := json.NewDecoder(os.Stdin).Decode(&req); err != nil {
		return err
	}
	project, err := reload(ctx, req.Dir, req.Project)
	if err != nil {
		return err
	}
	project.Environment = types.NewMapping(os.Environ()) // for build secrets
	service, err := newService(command.WithStandardStreams())
	if err != nil {
		return err
	}
	return service.Build(ctx, project, api.BuildOptions{Progress: progress.ModePlain, Out: os.Stderr})
}

// build builds the images of the services that say how.
func (b *Backend) build(ctx context.Context, project *types.Project) error {
	if len(project.ServicesWithBuild()) == 0 {
		return nil
	}
	// Compose would fetch a builder, and try to run that as a privileged container.
	if version, err := b.daemon.Client.ServerVersion(ctx); err == nil && version.Platform.Name == "belay" {
		return invalid("service %s has a build key, and belay builds no images; start Docker, or give the service an image instead", slices.Min(project.ServicesWithBuild()))
	}
	model, err := project.MarshalJSON()
	if err == nil {
		model, err = b.reveal(model, true)
	}
	if err != nil {
		return err
	}
	request, err := json.Marshal(buildRequest{project.WorkingDir, model})
	if err != nil {
		return err
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	socket, stop, err := b.shareDaemon(ctx)
	if err != nil {
		return err
	}
	defer stop()

	log := tail.New(3 << 10)
	cmd := exec.CommandContext(ctx, self)
	for _, kv := range append(project.Environment.Values(), builderVariable+"=1", "DOCKER_HOST=unix://"+socket, "DOCKER_CONTEXT=", "DOCKER_TLS_VERIFY=", "DOCKER_TLS=") {
		revealed, _ := b.reveal([]byte(kv), false) // every placeholder here is of a known secret
		cmd.Env = append(cmd.Env, string(revealed))
	}
	cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.WaitDelay = bytes.NewReader(request), log, log, time.Second
	if err := cmd.Run(); ctx.Err() != nil {
		return ctx.Err()
	} else if _, exited := errors.AsType[*exec.ExitError](err); exited {
		return invalid("the build of %s failed%s", strings.Join(slices.Sorted(slices.Values(project.ServicesWithBuild())), " or "), log.Quote("Its last output"))
	} else if err != nil {
		return fmt.Errorf("start the builder: %w", err)
	}
	return nil
}

// shareDaemon lets another process reach the daemon as this one does, whatever
// that takes, through a private socket. If this one dies, the build is cut off.
func (b *Backend) shareDaemon(ctx context.Context) (socket string, stop func(), err error) {
	dir, err := os.MkdirTemp("", "belay-")
	if err != nil {
		return "", nil, err
	}
	socket = filepath.Join(dir, "docker.sock")
	listener, err := new(net.ListenConfig).Listen(ctx, "unix", socket)
	if err != nil {
		return "", nil, errors.Join(err, os.Remove(dir))
	}
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	running.Go(func() {
		splice.Serve(ctx, listener, func(conn net.Conn) {
			if daemon, err := b.daemon.Client.Dialer()(ctx); err == nil {
				splice.Join(ctx, conn, daemon)
			}
		})
	})
	return socket, func() { cancel(); running.Wait(); _ = os.RemoveAll(dir) }, nil
}
