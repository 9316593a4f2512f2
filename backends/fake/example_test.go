package fake_test

import (
	"context"
	"fmt"
	"log"

	"github.com/belay-run/belay/backends/fake"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/state"
)

func Example() {
	ctx := context.Background()
	backend, err := fake.New("example", state.NewMemoryBlobs())
	check(err)
	defer backend.Close()
	backend.On("make", func(_ context.Context, p *fake.Process) int {
		check(p.WriteFile("/out/app", []byte("built")))
		return 0
	})

	box, err := backend.Create(ctx, container.ContainerSpec{Image: "any"})
	check(err)
	chunks, result, err := backend.Exec(ctx, box, container.Cmd{Run: "make"})
	check(err)
	for range chunks {
		continue
	}
	fmt.Println("exit code:", (<-result).ExitCode)

	ref, err := backend.Snapshot(ctx, box)
	check(err)
	fork, err := backend.Restore(ctx, ref, "fork")
	check(err)
	files, err := backend.CaptureFiles(ctx, fork, []string{"/out/app"})
	check(err)
	fmt.Printf("%s\n", files[0].Content)
	// Output:
	// exit code: 0
	// built
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
