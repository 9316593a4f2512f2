package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"time"

	dockerimage "github.com/docker/docker/api/types/image"

	"github.com/belay-run/belay/internal/deployapi"
	"github.com/belay-run/belay/internal/listen"
)

// rollouts deploys a web server whose health is a file of the host's.
type rollouts struct {
	*lab
	client  *deployapi.Client
	ready   string
	version int
}

const deployedImage = "localhost/belay-bench-web"

func onBothEnvironments(l *lab, round func(*rollouts, *meter)) (all []contender) {
	config := fmt.Sprintf("{version: 1, rollout: {stop_timeout: 0s}, environments: {embedded: {volume_roots: [%q]}, Docker: {volume_roots: [%[1]q], docker: %q}}}", l.dir, l.docker.DaemonHost())
	check(os.WriteFile(filepath.Join(l.dir, "deploy.yaml"), []byte(config), 0o600))
	served := l.served("--deploy", filepath.Join(l.dir, "deploy.yaml"))
	transport := &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return listen.DialIn(ctx, filepath.Join(l.dir, "home"), "serve.sock")
	}}
	for i, daemon := range []*lab{served, l} {
		name, archive := []string{"embedded", "Docker"}[i], must(os.Open(l.image))
		progress := must(daemon.docker.ImageImport(l.ctx, dockerimage.ImportSource{Source: archive, SourceName: "-"}, deployedImage, dockerimage.ImportOptions{
			Changes: []string{`CMD ["sh", "-c", "echo $VERSION > /tmp/index.html; httpd -f -h /tmp"]`},
		}))
		must(io.Copy(io.Discard, progress))
		_, _ = progress.Close(), archive.Close()
		r := &rollouts{lab: l, ready: must(os.MkdirTemp(l.dir, "ready-")), client: &deployapi.Client{HTTP: &http.Client{Transport: transport}, URL: "http://belay", Environment: name}}
		l.later(func() { _ = r.client.Remove(l.ctx, "belay-bench"); daemon.removeImage(deployedImage) })
		all = append(all, contender{"belay deploy, " + name, func(m *meter) { round(r, m) }})
	}
	return all
}

// deploy starts a version that is not healthy yet, and calls checking when its checks begin.
func (r *rollouts) deploy(retries int, checking func(file string)) (*deployapi.Deployment, error) {
	r.version++
	version := strconv.Itoa(r.version)
	return r.client.Deploy(r.ctx, &deployapi.Request{
		Name: "belay-bench", Image: deployedImage, Tag: "latest", Ports: []deployapi.Port{{ContainerPort: 80}}, EnvVars: map[string]string{"VERSION": version},
		Volumes:     []deployapi.Volume{{Source: r.ready, Target: "/tmp/ready"}},
		HealthCheck: &deployapi.HealthCheck{Endpoint: "/ready/" + version, Port: 80, Interval: new(1), Retries: &retries},
	}, deployapi.DeployOptions{Progress: func(phase string) {
		if phase == "checking" {
			checking(filepath.Join(r.ready, version))
		}
	}})
}

func (r *rollouts) deployHealthy() string {
	return must(r.deploy(30, func(file string) { _ = os.WriteFile(file, nil, 0o644) })).URL // or it fails its checks
}

func switchRow(l *lab) []contender {
	return onBothEnvironments(l, func(r *rollouts, m *meter) {
		url, waiting, ended := r.deployHealthy(), make(chan string), make(chan error)
		go func() { _, err := r.deploy(30, func(file string) { waiting <- file }); ended <- err }()
		file := <-waiting
		time.Sleep(500 * time.Millisecond) // by when it listens
		m.time(func() {
			for check(os.WriteFile(file, nil, 0o644)); r.fetch(url) != filepath.Base(file); {
				time.Sleep(time.Millisecond)
			}
		})
		check(<-ended)
	})
}

func rollbackRow(l *lab) []contender {
	return onBothEnvironments(l, func(r *rollouts, m *meter) {
		r.deployHealthy()
		var verdict time.Time // at the earliest
		_, err := r.deploy(1, func(string) { verdict = time.Now().Add(time.Second) })
		if refused, _ := errors.AsType[*deployapi.Error](err); refused == nil || refused.CurrentState == nil {
			check(fmt.Errorf("it was not rolled back: %v", err))
		}
		m.took = time.Since(verdict)
	})
}
