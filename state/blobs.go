package state

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/internal/fault"
)

var (
	// ErrNotFound marks a blob that the store does not have.
	ErrNotFound = errors.New("not found")
	// ErrDamaged marks stored data that fails its checksum or makes no sense.
	ErrDamaged = errors.New("damaged")
	// ErrNewerFormat marks data written by a later release of belay.
	ErrNewerFormat = errors.New("newer format")
)

// Blobs stores immutable byte strings by their SHA-256 digest. Implementations
// are safe for concurrent use.
type Blobs interface {
	// Put stores what r holds. The blob is durable when Put returns. Putting a
	// blob again repairs it.
	Put(ctx context.Context, r io.Reader) (digest.Digest, error)

	// Open streams a blob, or fails with ErrNotFound. If the content does not
	// match its digest, reading ends with ErrDamaged in place of io.EOF.
	Open(ctx context.Context, d digest.Digest) (io.ReadCloser, error)

	// Has reports whether the blob is stored, without reading it. If so, it is
	// as safe to refer to as after a Put.
	Has(ctx context.Context, d digest.Digest) (bool, error)
}

// ReadBlob returns a verified blob, or ErrDamaged if it is longer than limit.
func ReadBlob(ctx context.Context, blobs Blobs, d digest.Digest, limit int64) ([]byte, error) {
	r, err := blobs.Open(ctx, d)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	data, err := io.ReadAll(io.LimitReader(r, limit+1))
	if err != nil {
		return nil, err
	}
	if int64(len(data)) > limit {
		return nil, fault.Newf(ErrDamaged, "blob %s is damaged: it is longer than the %d bytes allowed for its kind", d, limit)
	}
	return data, nil
}

func checkDigest(d digest.Digest) error {
	if d.Validate() != nil || d.Algorithm() != digest.SHA256 {
		return fault.Newf(ErrNotFound, "%q is not a blob's name, which is sha256: and 64 hex digits", string(d))
	}
	return nil
}

// verifiedReader checks a blob against its digest as it is read.
type verifiedReader struct {
	io.ReadCloser
	want     digest.Digest
	where    string
	digester digest.Digester
}

func verified(r io.ReadCloser, want digest.Digest, where string) io.ReadCloser {
	return &verifiedReader{r, want, where, digest.SHA256.Digester()}
}

func (r *verifiedReader) Read(p []byte) (int, error) {
	n, err := r.ReadCloser.Read(p)
	r.digester.Hash().Write(p[:n])
	if errors.Is(err, io.EOF) && r.digester.Digest() != r.want {
		err = fault.Newf(ErrDamaged, "blob %s is damaged: its content does not match its name; put back a good copy of %s", r.want, r.where)
	} else if err != nil && !errors.Is(err, io.EOF) {
		err = fmt.Errorf("read blob %s: %w", r.want, err)
	}
	return n, err
}
