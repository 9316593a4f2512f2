package mcp

import (
	"context"
	"fmt"
	"testing"

	"github.com/belay-run/belay/backends/fake"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/testbed"
)

func TestSandboxOfAServerWithAnotherNetwork(t *testing.T) {
	var warning string
	e := &engine.Engine{Store: testbed.Store(t)}
	e.Open = func(context.Context, engine.BackendRequest) (engine.Backend, string, error) {
		backend, err := fake.New("test", e.Store.Blobs())
		testbed.Check(t, err)
		backend.OnOther(fake.Reply("", 0))
		return backend, "fake", nil
	}
	e.Observe = func(event engine.Event) {
		if event.Kind == engine.EventWarning {
			warning = event.Message
		}
	}
	// Each of these reaches more than the one before.
	networks := []container.Network{
		{Mode: container.NetworkNone},
		{Mode: container.NetworkAllow, Allow: []string{"a.test"}},
		{Mode: container.NetworkAllow, Allow: []string{"b.test", "a.test"}},
		{Mode: container.NetworkFull},
	}
	flags := []string{"--network none", "--allow a.test", "--allow b.test --allow a.test", "--network full"}
	serverWith := func(i int) *server {
		return &server{engine: e, config: Config{Images: []string{"any"}, Network: networks[i]}}
	}
	for made := range networks {
		wf, err := serverWith(made).workflow("")
		testbed.Check(t, err)
		session, err := e.StartSession(t.Context(), wf, engine.StartOptions{})
		testbed.Check(t, err)
		testbed.Check(t, session.Close())

		for now := range networks {
			warning = ""
			s := serverWith(now)
			err := s.with(t.Context(), session.ID(), func(*engine.Session) error { return nil })
			testbed.Check(t, s.entry(session.ID()).stop())
			switch {
			case now < made:
				testbed.Contains(t, fmt.Sprint(err), "was made with "+flags[made]+", and this server has "+flags[now])
			case now > made:
				testbed.Check(t, err)
				testbed.Contains(t, warning, "keeps the "+flags[made], "new ones get "+flags[now])
			default:
				testbed.Check(t, err)
				testbed.Equal(t, "the warning", warning, "")
			}
		}
	}
}
