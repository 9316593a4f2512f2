//go:build slow

package compose_test

import (
	"strings"
	"testing"

	"github.com/belay-run/belay/backends/compose"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/dockertest"
)

// onEachDaemon runs a test of a project on Docker, and on belay's own API.
func onEachDaemon(t *testing.T, name, text string, test func(*project)) {
	for _, daemon := range []string{"docker", "own"} {
		t.Run(name+"/"+daemon, func(t *testing.T) {
			t.Parallel()
			p := newProject(t, map[string]string{"compose.yaml": text})
			if daemon == "own" {
				p.Backend = newBackendOn(t, dockertest.Embedded(t), p.store.Blobs(), compose.WithKey(p.store.Key))
			}
			test(p)
		})
	}
}

func TestSlowCrashLoopsAreNotReady(t *testing.T) {
	testbed.UseInit(t)
	const crash = "command: sh -c 'echo no config; exit 7', "
	for name, c := range map[string]struct{ app, bad string }{
		"always":                  {bad: crash + "restart: always"},
		"unless-stopped":          {bad: crash + "restart: unless-stopped"},
		"a few times":             {bad: crash + "restart: 'on-failure:2'"},
		"deploy":                  {bad: crash + "deploy: {restart_policy: {condition: any}}"},
		"after a while":           {bad: "command: sh -c 'echo no config; sleep 0.7; exit 7', restart: always"},
		"passing healthcheck":     {bad: crash + "restart: always, healthcheck: {test: 'true', interval: 1s}"},
		"failing healthcheck":     {bad: crash + "restart: always, healthcheck: {test: 'false', interval: 1s}"},
		"healthy with no restart": {bad: crash + "healthcheck: {test: 'true'}"},
		"with a hook":             {bad: crash + "restart: always, post_start: [{command: sleep 1}]"},
		"replicas":                {bad: crash + "restart: always, scale: 2"},
		"awaited": {
			app: "depends_on: {bad: {condition: service_completed_successfully}}", bad: crash + "restart: on-failure",
		},
		"while another starts": {
			app: "healthcheck: {test: sleep 3}", bad: "command: sh -c 'echo no config; sleep 1; exit 7'",
		},
		"behind another's failure": {app: "healthcheck: {test: 'false', interval: 1s}", bad: crash + "restart: always"},
	} {
		text := "services: {app: {image: IMAGE, command: sleep 999, " + c.app + "}, bad: {image: IMAGE, " + c.bad + "}}"
		onEachDaemon(t, name, text, func(p *project) {
			_, err := p.Create(p.Context(), p.spec)
			testbed.WantErr(p, err, container.ErrNotReady, "service bad", "with status 7", "no config")
		})
	}
}

func TestSlowRestartsThatAreNoCrashLoop(t *testing.T) {
	testbed.UseInit(t)
	const thirdTime = "command: sh -c 'echo >> /tries; test $$(wc -l < /tries) -ge 3 && exec sleep 999', restart: on-failure"
	for name, keys := range map[string]string{"recovers": "", "turns healthy": "healthcheck: {test: pidof sleep}"} {
		onEachDaemon(t, name, "services: {app: {image: IMAGE, "+thirdTime+", "+keys+"}}", func(p *project) {
			p.want(p.up(), "app", "wc -l < /tries", "3")
		})
	}
	onEachDaemon(t, "until its database answers", `
services:
  app: {image: IMAGE, depends_on: [db], restart: always, command: sh -c 'wget -q http://db/group && exec sleep 999'}
  db: {image: IMAGE, command: sh -c 'sleep 6; exec httpd -f -h /etc'}`, func(p *project) {
		p.want(p.up(), "app", "ls /group", "/group")
	})
	t.Run("optional or exiting with 0", func(t *testing.T) {
		t.Parallel()
		p := newProject(t, map[string]string{"compose.yaml": `
services:
  app: {image: IMAGE, command: sleep 999, depends_on: {extra: {condition: service_started, required: false}}}
  extra: {image: IMAGE, command: "false", restart: always}
  chore: {image: IMAGE, command: "true", restart: always}`})
		p.up()
		testbed.Contains(t, strings.Join(p.warnings, "\n"), "optional service extra", "service chore has exited with status 0")
	})
}
