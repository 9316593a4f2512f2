//go:build !linux

package local

import (
	"context"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/container"
)

type platform struct {
	resolve sandbox.Resolver
	sweep   func(context.Context) error
}

func (*Backend) setUp() error                  { return probe("") }
func (*platform) capabilities(*container.Caps) {}

func unshare() error       { return probe("") }
func shortfalls() []string { return nil }

func prune(context.Context, string, PruneOptions) (Pruned, error) { return Pruned{}, nil }

func probe(string) error {
	return unavailable("the local backend needs Linux; use the Docker backend")
}
