//go:build !linux

package local

import (
	"context"

	"github.com/belay-run/belay/backends/internal/sandbox"
)

type platform struct {
	resolve sandbox.Resolver
	sweep   func(context.Context) error
}

func (*Backend) setUp() error { return probe("") }

func probe(string) error {
	return unavailable("the local backend needs Linux; use the Docker backend")
}
