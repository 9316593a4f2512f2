package bucket

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
	"golang.org/x/sync/errgroup"
)

const (
	// A large object moves in parts of this size, this many at a time.
	partBytes, parallelParts = 16 << 20, 4
	// maxSmallBytes bounds what Get reads.
	maxSmallBytes = 1 << 30
)

// Object describes one.
type Object struct {
	Key, ETag string
	Size      int64
	Modified  time.Time
}

func (b *Bucket) object(info minio.ObjectInfo) Object {
	return Object{strings.TrimPrefix(info.Key, b.prefix), info.ETag, info.Size, info.LastModified}
}

// Absent is the ETag for Swap of an object that does not exist.
const Absent = ""

// Put writes an object.
func (b *Bucket) Put(ctx context.Context, key string, content *io.SectionReader) error {
	_, err := b.put(ctx, key, content, minio.PutObjectOptions{PartSize: partBytes, NumThreads: parallelParts})
	return err
}

// PutBytes is Put for a small one.
func (b *Bucket) PutBytes(ctx context.Context, key string, data []byte) error {
	return b.Put(ctx, key, section(data))
}

func section(data []byte) *io.SectionReader {
	return io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data)))
}

func (b *Bucket) put(ctx context.Context, key string, content *io.SectionReader, opts minio.PutObjectOptions) (etag string, err error) {
	opts.DisableContentSha256 = true // each kind of object has its own checksum, and not every server takes signed chunks
	err = b.try(ctx, key, func() error {
		info, err := b.core.Client.PutObject(ctx, b.name, b.prefix+key, io.NewSectionReader(content, 0, content.Size()), content.Size(), opts)
		etag = info.ETag
		return err
	})
	if err == nil {
		Uploaded.Add(content.Size())
	}
	return etag, err
}

// Swap writes an object only if it has the given ETag, and otherwise fails with ErrPrecondition.
// So it may when it was its own first try that changed it: the caller must look.
func (b *Bucket) Swap(ctx context.Context, key, etag string, data []byte) (newETag string, err error) {
	opts := minio.PutObjectOptions{DisableMultipart: true}
	if etag == Absent {
		opts.SetMatchETagExcept("*")
	} else {
		opts.SetMatchETag(etag)
	}
	if newETag, err = b.put(ctx, key, section(data), opts); errors.Is(err, fs.ErrNotExist) {
		err = ErrPrecondition
	}
	return newETag, err
}

// Get returns a small object.
func (b *Bucket) Get(ctx context.Context, key string) (data []byte, found Object, err error) {
	err = b.try(ctx, key, func() error {
		body, info, _, err := b.core.GetObject(ctx, b.name, b.prefix+key, minio.GetObjectOptions{})
		if err != nil {
			return err
		}
		defer body.Close()
		found = b.object(info)
		data, err = io.ReadAll(io.LimitReader(body, maxSmallBytes))
		return err
	})
	if Downloaded.Add(int64(len(data))); err == nil && found.Size > maxSmallBytes {
		return nil, found, fmt.Errorf("%s has %d bytes, which is more than belay ever writes there", b.URL(key), found.Size)
	}
	return data, found, err
}

// Download copies an object, and returns its size. A large one must not change meanwhile.
func (b *Bucket) Download(ctx context.Context, key string, to io.WriterAt) (size int64, err error) {
	part := func(ctx context.Context, from, length int64) error {
		return b.try(ctx, key, func() error {
			var opts minio.GetObjectOptions
			if from > 0 {
				_ = opts.SetRange(from, from+length-1) // a valid one
			}
			body, info, _, err := b.core.GetObject(ctx, b.name, b.prefix+key, opts)
			if err != nil {
				return err
			}
			defer body.Close()
			// The first request finds the size out, and has no range since an empty object has none.
			if from == 0 {
				size, length = info.Size, min(info.Size, partBytes)
			}
			n, err := io.CopyN(io.NewOffsetWriter(to, from), body, length)
			Downloaded.Add(n)
			return err
		})
	}
	if err := part(ctx, 0, 0); err != nil {
		return 0, err
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelParts)
	for from := int64(partBytes); from < size; from += partBytes {
		group.Go(func() error { return part(ctx, from, min(partBytes, size-from)) })
	}
	return size, group.Wait()
}

// Stat describes an object.
func (b *Bucket) Stat(ctx context.Context, key string) (found Object, err error) {
	err = b.try(ctx, key, func() error {
		info, err := b.core.StatObject(ctx, b.name, b.prefix+key, minio.StatObjectOptions{})
		found = b.object(info)
		return err
	})
	return found, err
}

// List returns the objects whose keys start with prefix, by key.
func (b *Bucket) List(ctx context.Context, prefix string) (all []Object, err error) {
	err = b.try(ctx, prefix, func() error {
		all = nil
		for info := range b.core.ListObjectsIter(ctx, b.name, minio.ListObjectsOptions{Prefix: b.prefix + prefix, Recursive: true}) {
			if info.Err != nil {
				return info.Err
			}
			all = append(all, b.object(info))
		}
		return ctx.Err()
	})
	return all, err
}

// Delete removes those of the objects that exist.
func (b *Bucket) Delete(ctx context.Context, keys ...string) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(16)
	for _, key := range keys {
		group.Go(func() error {
			if err := b.try(ctx, key, func() error { return b.core.RemoveObject(ctx, b.name, b.prefix+key, minio.RemoveObjectOptions{}) }); !errors.Is(err, fs.ErrNotExist) {
				return err
			}
			return nil
		})
	}
	return group.Wait()
}
