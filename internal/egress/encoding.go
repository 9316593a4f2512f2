package egress

import (
	"bytes"
	"compress/gzip"
	"compress/zlib"
	"errors"
	"io"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/zstd"
)

// maxDecodedBytes bounds the memory that goes to looking inside one compressed body.
const maxDecodedBytes = 16 << 20

// encoding is a Content-Encoding that the proxy can look inside.
type encoding struct {
	newReader func(io.Reader) (io.Reader, error)
	newWriter func(io.Writer) (io.WriteCloser, error)
}

var gzipEncoding = &encoding{
	newReader: func(r io.Reader) (io.Reader, error) { return gzip.NewReader(r) },
	newWriter: func(w io.Writer) (io.WriteCloser, error) { return gzip.NewWriter(w), nil },
}

var encodings = map[string]*encoding{
	"gzip":   gzipEncoding,
	"x-gzip": gzipEncoding,
	"deflate": {
		newReader: func(r io.Reader) (io.Reader, error) { return zlib.NewReader(r) },
		newWriter: func(w io.Writer) (io.WriteCloser, error) { return zlib.NewWriter(w), nil },
	},
	"br": {
		newReader: func(r io.Reader) (io.Reader, error) { return brotli.NewReader(r), nil },
		newWriter: func(w io.Writer) (io.WriteCloser, error) { return brotli.NewWriter(w), nil },
	},
	// With a concurrency of 1, these start no goroutines and do not read ahead.
	"zstd": {
		newReader: func(r io.Reader) (io.Reader, error) {
			return zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxDecodedBytes))
		},
		newWriter: func(w io.Writer) (io.WriteCloser, error) {
			return zstd.NewWriter(w, zstd.WithEncoderConcurrency(1))
		},
	},
}

func (e *encoding) decodeAll(data []byte) ([]byte, error) {
	r, err := e.newReader(bytes.NewReader(data))
	if err != nil {
		return nil, err
	}
	plain, err := io.ReadAll(io.LimitReader(r, maxDecodedBytes+1))
	if err != nil {
		return nil, err
	}
	if len(plain) > maxDecodedBytes {
		return nil, errors.New("the body is too large to unpack whole")
	}
	return plain, nil
}

func (e *encoding) encodeAll(plain string) ([]byte, error) {
	var data bytes.Buffer
	w, err := e.newWriter(&data)
	if err != nil {
		return nil, err
	}
	if _, err := io.WriteString(w, plain); err != nil {
		return nil, err
	}
	if err := w.Close(); err != nil {
		return nil, err
	}
	return data.Bytes(), nil
}
