package compose_test

import (
	"runtime"
	"strings"
	"testing"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/labfile"
	"github.com/belay-run/belay/internal/testbed"
)

func refusedKeys(t *testing.T) {
	for keys, want := range map[string]string{
		"platform: linux/s390x":                   "service app has platform: linux/s390x",
		"platform: windows/" + runtime.GOARCH:     "service app has platform: windows/",
		"build: {platforms: [linux/s390x]}":       "service app has build.platforms: linux/s390x",
		"configs: [{source: inline, uid: admin}]": `the uid of inline must be a number, not "admin"`,
		"configs: [template]":                     "template_driver",
	} {
		p := newProject(t, map[string]string{"compose.yaml": "services: {app: {image: IMAGE, " + keys + "}}\n" +
			"configs: {inline: {content: text}, template: {content: text, template_driver: golang}}"})
		_, _, err := p.PrepareLab(t.Context(), *p.spec.Compose, nil)
		testbed.WantErr(t, err, container.ErrInvalid, want)
	}
}

func replacedKeys(t *testing.T) {
	p := newProject(t, map[string]string{"compose.yaml": `
services:
  app:
    image: IMAGE
    platform: linux/` + runtime.GOARCH + `
    dns: [192.0.2.1]
    environment: {https_proxy: "http://own.test", NODE_OPTIONS: --no-warnings}
    logging: {driver: none}
    stop_signal: SIGINT
networks:
  default: {driver_opts: {com.docker.network.driver.mtu: 1400}}`})
	p.spec.Network = container.Network{Mode: container.NetworkAllow, Allow: []string{"example.test"}}
	p.want(p.up(), "app", "echo $NODE_OPTIONS", "--require=/.belay/proxy/fetch.cjs --no-warnings")
	testbed.Contains(t, strings.Join(p.warnings, "\n"), "service app: a lab ignores logging, stop_signal",
		"service app: dns is ignored", "service app: https_proxy is replaced", "network default: driver_opts is ignored")
}

func TestPullPolicy(t *testing.T) {
	testbed.UseInit(t)
	registry := testbed.NewRegistry(t)
	registry.Login(t)
	push := func(text string) string {
		layer := testbed.Layer(t, []testbed.File{{Name: "version", Content: text}})
		return registry.Push(t, "app:latest", testbed.Image(t, v1.Config{}, layer))
	}
	image := push("first")
	p := newProject(t, map[string]string{"compose.yaml": ""})
	// The lab's definition names the image that it is pinned to.
	pinned := func(policy string) (string, error) {
		text := "services: {app: {image: '" + image + "', pull_policy: " + policy + "}}"
		testbed.WriteFiles(t, p.dir, map[string]string{"compose.yaml": text})
		ref, _, err := p.PrepareLab(t.Context(), *p.spec.Compose, nil)
		if err != nil {
			return "", err
		}
		doc, err := labfile.Load(t.Context(), p.store.Blobs(), ref)
		testbed.Check(t, err)
		return doc.Images["app"], nil
	}
	_, err := pinned("never")
	testbed.WantErr(t, err, container.ErrImageNotFound, "its pull_policy is never")
	first, err := pinned("missing")
	testbed.Check(t, err)
	push("second")
	for _, policy := range []string{"never", "missing", "always"} {
		got, err := pinned(policy)
		testbed.Check(t, err)
		testbed.Equal(t, policy+" takes the new image", got != first, policy == "always")
	}
}
