//go:build !linux

package local

import (
	"context"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/lifecycle"
	"github.com/belay-run/belay/state"
)

type platform struct {
	resolve sandbox.Resolver
	sweep   func(context.Context) error
}

func (*Backend) setUp() error                  { return probe("") }
func (*platform) capabilities(*container.Caps) {}

func unshare() error       { return probe("") }
func shortfalls() []string { return nil }

func openRuntime(context.Context, *state.Store, string, bool) (lifecycle.Runtime, error) {
	return nil, probe("")
}

func openEphemeralRuntime(context.Context, *state.Store, string) (lifecycle.Runtime, string, error) {
	return nil, "", probe("")
}

func prune(context.Context, string, PruneOptions) (Pruned, error) { return Pruned{}, nil }

func probe(string) error {
	return unavailable("the local backend needs Linux; use the Docker backend")
}
