// Package sparse writes files without giving disk space to runs of zeros.
package sparse

import (
	"bytes"
	"io"
	"os"
	"slices"
	"sync"
)

const blockSize = 4096

var (
	zeros   [blockSize]byte
	buffers = sync.Pool{New: func() any { return new([64 * blockSize]byte) }}
)

// Copy fills the empty file f with size bytes from r, leaving a hole for every block of zeros.
func Copy(f *os.File, r io.Reader, size int64) error {
	buf := buffers.Get().(*[64 * blockSize]byte)
	defer buffers.Put(buf)
	var written int64 // the end of the last block that was not a hole
	for offset := int64(0); offset < size; {
		data := buf[:min(int64(len(buf)), size-offset)]
		if _, err := io.ReadFull(r, data); err == io.EOF {
			return io.ErrUnexpectedEOF
		} else if err != nil {
			return err
		}
		for len(data) > 0 {
			n, hole := leadingRun(data)
			if !hole {
				if _, err := f.WriteAt(data[:n], offset); err != nil {
					return err
				}
				written = offset + int64(n)
			}
			data, offset = data[n:], offset+int64(n)
		}
	}
	if written < size {
		return f.Truncate(size)
	}
	return nil
}

// IsZero reports whether data holds only zeros.
func IsZero(data []byte) bool {
	for block := range slices.Chunk(data, blockSize) {
		if !bytes.Equal(block, zeros[:len(block)]) {
			return false
		}
	}
	return true
}

// leadingRun measures the blocks at the start of data that are all holes, or all not.
func leadingRun(data []byte) (n int, hole bool) {
	for n < len(data) {
		block := data[n:min(n+blockSize, len(data))]
		empty := IsZero(block)
		if n > 0 && empty != hole {
			break
		}
		n, hole = n+len(block), empty
	}
	return n, hole
}
