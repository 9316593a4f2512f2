// Command library uses a backend directly: it changes a sandbox, takes a
// snapshot, changes it again, and finds the first state in a fork.
//
//	go run ./examples/library
package main

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/belay-run/belay/backends/local"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/state"
)

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) error {
	// For an ordinary user, this starts the program again in a user namespace.
	if err := local.Unshare(); err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "belay-example-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	store, err := state.Open(dir)
	if err != nil {
		return err
	}
	defer store.Close()
	backend, err := local.New(store.Dir(), "example", store.Blobs())
	if err != nil {
		return err
	}
	defer backend.Close()

	original, err := backend.Create(ctx, container.ContainerSpec{Image: "host", Workdir: "/workspace"})
	if err != nil {
		return err
	}
	if err := sh(ctx, backend, original, "echo first > notes"); err != nil {
		return err
	}
	ref, err := backend.Snapshot(ctx, original)
	if err != nil {
		return err
	}
	if err := sh(ctx, backend, original, "echo second > notes; echo original: $(cat notes)"); err != nil {
		return err
	}
	fork, err := backend.Restore(ctx, ref, "fork")
	if err != nil {
		return err
	}
	return sh(ctx, backend, fork, "echo fork: $(cat notes)")
}

// sh runs a script on any backend, and prints its output as it comes.
func sh(ctx context.Context, backend container.Backend, h container.Handle, script string) error {
	chunks, results, err := backend.Exec(ctx, h, container.Cmd{Run: script})
	if err != nil {
		return err
	}
	for chunk := range chunks {
		fmt.Printf("%s", chunk.Data)
	}
	result := <-results
	if result.Err == nil && result.ExitCode != 0 {
		return fmt.Errorf("%q exited with %d", script, result.ExitCode)
	}
	return result.Err
}
