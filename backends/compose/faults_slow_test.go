//go:build slow

package compose_test

import (
	"context"
	"net/http"
	"regexp"
	"testing"

	"github.com/belay-run/belay/backends/compose"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
)

var ids = regexp.MustCompile(`[0-9a-f]{64}`)

// atEachRequest starts a lab again and again, with a mishap at its first request, then at its second, and so on.
// Polling would make that endless, so a request that has just been made three times running does not count.
func (p *project) atEachRequest(start starter, fate mishap) {
	var failures int
	for n := 1; ; n++ {
		var count, repeats int
		var last, hit string
		left, err := p.startWithMishaps(start, func(req *http.Request) mishap {
			request := req.Method + " " + ids.ReplaceAllString(req.URL.Path, "ID")
			if request != last {
				last = request
				repeats = 0
			}
			repeats++
			if repeats > 3 {
				return ""
			}
			count++
			if count != n {
				return ""
			}
			hit = request
			return fate
		})
		p.Logf("request %d, %s: the start failed: %t", n, hit, err != nil)
		if len(left) > 0 {
			p.Errorf("with request %d (%s) %s, the start gave %v, and left %q", n, hit, fate, err, left)
		}
		if hit == "" {
			p.Logf("each of %d requests was %s in turn, and %d starts failed", n-1, fate, failures)
			break
		}
		if err != nil {
			failures++
		}
	}
	if failures == 0 {
		p.Error("no start failed")
	}
}

func TestSlowStartLeavesNothingAtAnyRequest(t *testing.T) {
	testbed.UseInit(t)
	const lab = `
services:
  app: {image: IMAGE, command: sleep 999, networks: [front, back], volumes: [data:/data], volumes_from: [db]}
  db: {image: IMAGE, command: sleep 999, networks: [back], volumes: [/anonymous], healthcheck: {test: "true"}}
networks: {front: {}, back: {}}
volumes: {data: {}}`
	for _, fate := range []mishap{refused, lost, cancelled} {
		t.Run("Create/"+string(fate), func(t *testing.T) {
			t.Parallel()
			p := newProject(t, map[string]string{"compose.yaml": lab})
			p.spec.Network = container.Network{Mode: container.NetworkAllow, Allow: []string{"example.test"}}
			p.atEachRequest(p.creating, fate)
		})
	}
	// Here the mishaps reach the clean-up too.
	t.Run("BadMount", func(t *testing.T) {
		t.Parallel()
		p := newProject(t, map[string]string{"compose.yaml": badMount})
		p.atEachRequest(p.creating, refused)
	})
	t.Run("Restore", func(t *testing.T) {
		t.Parallel()
		p := newProject(t, map[string]string{"compose.yaml": `
services: {app: {image: IMAGE, command: sleep 999, volumes: [data:/data]}}
volumes: {data: {}}`})
		h := p.up()
		p.want(h, "app", "touch /own /data/shared", "")
		ref, err := p.Snapshot(t.Context(), h)
		testbed.Check(t, err)
		p.atEachRequest(func(ctx context.Context, b *compose.Backend) (container.Handle, error) {
			return b.Restore(ctx, ref, "")
		}, cancelled)
	})
}
