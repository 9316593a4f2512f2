package snapshot

import (
	"bytes"
	"sync"
)

// largeBytes holds any part, even one that compression has made longer.
const largeBytes = maxPartBytes + 64<<10

// Large buffers are made whole at once. Grown by steps, they would leave enough
// garbage to double the memory that a large file takes.
var (
	smallBuffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}
	largeBuffers = sync.Pool{New: func() any { return bytes.NewBuffer(make([]byte, 0, largeBytes)) }}
)

// getBuffer returns an empty buffer for about size bytes.
func getBuffer(size int64) *bytes.Buffer {
	pool := &smallBuffers
	if size >= minPartBytes/2 {
		pool = &largeBuffers
	}
	b := pool.Get().(*bytes.Buffer)
	b.Reset()
	b.Grow(int(size) + bytes.MinRead)
	return b
}

func putBuffer(b *bytes.Buffer) {
	if b.Cap() >= largeBytes {
		largeBuffers.Put(b)
	} else {
		smallBuffers.Put(b)
	}
}
