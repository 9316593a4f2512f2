package state_test

import (
	"context"
	"fmt"
	"log"
	"strings"

	"github.com/belay-run/belay/state"
)

func ExampleBlobs() {
	ctx, blobs := context.Background(), state.NewMemoryBlobs() // or those of a Store
	d, err := blobs.Put(ctx, strings.NewReader("hello"))
	if err != nil {
		log.Fatal(err)
	}
	content, err := state.ReadBlob(ctx, blobs, d, 1<<20)
	fmt.Printf("%.19s %s %v\n", d, content, err)
	// Output: sha256:2cf24dba5fb0 hello <nil>
}
