package image

import (
	"archive/tar"
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"github.com/opencontainers/go-digest"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/hostfs"
	"github.com/belay-run/belay/internal/tarstream"
	"github.com/belay-run/belay/state"
)

// Import stores the image at a path, and returns the digest of its manifest.
// The path is an OCI layout, what "docker save" writes, or a root filesystem;
// each as a directory or as a tar archive, which may be compressed.
func Import(ctx context.Context, blobs state.Blobs, file, arch string) (digest.Digest, error) {
	info, err := os.Stat(file)
	if errors.Is(err, fs.ErrNotExist) {
		return "", fault.Newf(container.ErrImageNotFound, "the image %s does not exist; check the path", file)
	}
	var d digest.Digest
	if err == nil {
		d, err = (&importer{blobs: blobs, file: file, isDir: info.IsDir(), arch: arch}).run(ctx)
	}
	if err != nil {
		return "", fmt.Errorf("import the image %s: %w", file, err)
	}
	return d, nil
}

type importer struct {
	blobs      state.Blobs
	file, arch string
	isDir      bool
}

func (im *importer) run(ctx context.Context) (digest.Digest, error) {
	var index v1.IndexManifest
	if found, err := im.readJSON("index.json", &index); err != nil {
		return "", err
	} else if found && len(index.Manifests) > 0 {
		return im.layout(ctx, &index)
	}
	var saved tarball.Manifest
	if found, err := im.readJSON("manifest.json", &saved); err != nil {
		return "", err
	} else if found && len(saved) > 0 {
		return im.dockerSave(ctx, saved)
	}
	return im.rootfs(ctx)
}

// open opens a member of the directory or archive.
func (im *importer) open(name string) (io.ReadCloser, error) {
	if im.isDir {
		return os.OpenInRoot(im.file, name)
	}
	for range 4 {
		r, link, err := im.openMember(path.Clean(name))
		if link == "" {
			return r, err
		}
		name = path.Join(path.Dir(name), link) // how "docker save" repeats a layer
	}
	return nil, bad("%q is a chain of links", name)
}

func (im *importer) openMember(name string) (_ io.ReadCloser, link string, err error) {
	f, err := os.Open(im.file)
	if err != nil {
		return nil, "", err
	}
	// An uncompressed archive is handed to the tar reader as a file, so that it can seek.
	var archive io.ReadCloser = f
	if sniff(bufio.NewReader(io.NewSectionReader(f, 0, 4))) != uncompressed {
		if archive, err = Decompress(f); err != nil {
			return nil, "", bad("%w", err)
		}
	}
	for tr := tar.NewReader(archive); ; {
		h, err := tr.Next()
		switch {
		case errors.Is(err, io.EOF):
			err = fmt.Errorf("%q: %w", name, fs.ErrNotExist)
		case err != nil:
			err = bad("it is not a tar archive, plain or compressed with gzip or zstd: %w", err)
		case path.Clean(h.Name) != name:
			continue
		case h.Typeflag == tar.TypeSymlink:
			link = h.Linkname
		default:
			return readCloser{tr, archive.Close}, "", nil
		}
		_ = archive.Close()
		return nil, link, err
	}
}

func (im *importer) readMember(name string) ([]byte, error) {
	r, err := im.open(name)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	return io.ReadAll(io.LimitReader(r, maxDocumentBytes))
}

// readJSON reports false if there is no such member, or it is something else: a
// root filesystem may have a file by any name.
func (im *importer) readJSON(name string, into any) (found bool, err error) {
	raw, err := im.readMember(name)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil && json.Unmarshal(raw, into) == nil, err
}

func (im *importer) layout(ctx context.Context, index *v1.IndexManifest) (digest.Digest, error) {
	d, err := choose(index.Manifests, im.arch)
	if err != nil {
		return "", err
	}
	src := opener(func(_ context.Context, d digest.Digest) (io.ReadCloser, error) {
		return im.open(path.Join("blobs", d.Algorithm().String(), d.Encoded()))
	})
	img, err := read(ctx, src, d, im.arch)
	if err == nil {
		err = copyLayers(ctx, im.blobs, src, img.Manifest.Layers, nil)
	}
	if err != nil {
		return "", err
	}
	return img.Put(ctx, im.blobs)
}

func (im *importer) dockerSave(ctx context.Context, saved tarball.Manifest) (digest.Digest, error) {
	if len(saved) > 1 {
		return "", bad("it holds %d images; save just the one that you want", len(saved))
	}
	config, err := im.readMember(saved[0].Config)
	if err != nil {
		return "", err
	}
	var layers []v1.Descriptor
	for _, member := range saved[0].Layers {
		layer, err := im.putLayer(ctx, copyOf(func() (io.ReadCloser, error) { return im.open(member) }))
		if err != nil {
			return "", err
		}
		layers = append(layers, layer)
	}
	return im.assemble(ctx, config, layers)
}

func (im *importer) rootfs(ctx context.Context) (digest.Digest, error) {
	entries := hostfs.Walk(ctx, im.file, nil)
	if !im.isDir {
		entries = tarstream.Open(func() (io.ReadCloser, error) {
			f, err := os.Open(filepath.Clean(im.file))
			if err != nil {
				return nil, err
			}
			return Decompress(f)
		}, tarstream.Plain)
	}
	return FromFiles(ctx, im.blobs, im.arch, entries)
}

// FromFiles stores an image of one layer, and returns the digest of its
// manifest. It may read entries twice.
func FromFiles(ctx context.Context, blobs state.Blobs, arch string, entries fstree.Stream) (digest.Digest, error) {
	im := importer{blobs: blobs, arch: arch}
	layer, err := im.putLayer(ctx, func(w io.Writer) error { return tarstream.Write(w, tarstream.Layer, entries) })
	if err != nil {
		return "", err
	}
	config, err := json.Marshal(v1.ConfigFile{
		OS: "linux", Architecture: im.arch, RootFS: v1.RootFS{Type: "layers", DiffIDs: []v1.Hash{layer.Digest}},
	})
	if err != nil {
		return "", err
	}
	return im.assemble(ctx, config, []v1.Descriptor{layer})
}

// copyOf returns a function that writes out what open opens, decompressed.
func copyOf(open func() (io.ReadCloser, error)) func(io.Writer) error {
	return func(w io.Writer) error {
		r, err := open()
		if err == nil {
			r, err = Decompress(r)
		}
		if err != nil {
			return err
		}
		defer r.Close()
		_, err = io.Copy(w, r)
		return err
	}
}

// putLayer stores an uncompressed layer. It hashes it first, since most imports
// repeat an earlier one and need write nothing.
func (im *importer) putLayer(ctx context.Context, write func(io.Writer) error) (v1.Descriptor, error) {
	layer := v1.Descriptor{MediaType: types.OCIUncompressedLayer}
	err := ctxio.Pipe(write, func(r io.Reader) (err error) {
		layer.Digest, layer.Size, err = v1.SHA256(ctxio.Reader(ctx, r))
		return err
	})
	if err != nil {
		return layer, err
	}
	if ok, err := im.blobs.Has(ctx, DigestOf(layer.Digest)); ok || err != nil {
		return layer, err
	}
	return layer, ctxio.Pipe(write, func(r io.Reader) error {
		d, err := im.blobs.Put(ctx, r)
		if err == nil && d != DigestOf(layer.Digest) {
			err = bad("it changed while it was being read")
		}
		return err
	})
}

func (im *importer) assemble(ctx context.Context, config []byte, layers []v1.Descriptor) (digest.Digest, error) {
	img, err := compose(config, layers, im.arch)
	if err != nil {
		return "", err
	}
	return img.Put(ctx, im.blobs)
}
