package cli

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	dockerimage "github.com/docker/docker/api/types/image"
	"github.com/docker/docker/client"

	"github.com/belay-run/belay/backends/docker"
	"github.com/belay-run/belay/backends/local"
	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fstree"
	"github.com/belay-run/belay/internal/guest"
	"github.com/belay-run/belay/internal/image"
	"github.com/belay-run/belay/internal/imageref"
	"github.com/belay-run/belay/internal/tarstream"
	"github.com/belay-run/belay/state"
	"github.com/belay-run/belay/state/snapshot"
)

const (
	// trialFile is what the doctor's sandbox writes, and its snapshot must hold.
	trialFile    = "/doctor"
	trialTimeout = 2 * time.Minute
)

// trial is one sandbox that the doctor starts and takes a snapshot of. The snapshot stays in memory.
type trial struct {
	backend container.Backend
	blobs   state.Blobs
	image   string
	// write is a command that creates trialFile. If it is nil, the file is copied in.
	write *container.Cmd
}

func trialLabel() string { return fmt.Sprint("doctor-", os.Getpid()) }

// tryLocal runs a trial on this machine's own programs, and says what it did.
func tryLocal(ctx context.Context, dir string) (done string, err error) {
	blobs := state.NewMemoryBlobs()
	backend, err := local.New(dir, trialLabel(), blobs, local.WithWarnings(func(string) {}))
	if err != nil {
		return "", err
	}
	t := trial{backend: backend, blobs: blobs, image: imageref.Host, write: &container.Cmd{Run: "ls / > " + trialFile}}
	done, err = t.run(ctx)
	return done, errors.Join(err, backend.Close())
}

// tryDocker runs a trial on an image that it makes and then removes, so it downloads nothing.
func tryDocker(ctx context.Context, cli *client.Client, arch string, warn func(string)) (done string, err error) {
	blobs := state.NewMemoryBlobs()
	unique := rand.Text() // which makes the image this trial's alone
	manifest, err := image.FromFiles(ctx, blobs, arch, func(sink fstree.Sink) error {
		return sink(fstree.Entry{Path: unique, Meta: fstree.Meta{Kind: fstree.Dir, Mode: 0o755}}, nil)
	})
	if err != nil {
		return "", err
	}
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 20*time.Second)
		defer cancel()
		// This fails if the trial never got as far as loading it.
		_, _ = cli.ImageRemove(ctx, imageref.Loaded(manifest), dockerimage.RemoveOptions{Force: true, PruneChildren: true})
	}()
	backend, err := docker.New(cli, trialLabel(), blobs, docker.WithWarnings(warn))
	if err != nil {
		return "", err
	}
	t := trial{backend: backend, blobs: blobs, image: imageref.Stored(manifest)}
	if _, err := guest.Locate(arch); err == nil { // the only program that the sandbox has
		t.write = &container.Cmd{Argv: []string{guest.Path, "grow", trialFile}}
	}
	done, err = t.run(ctx)
	return done, errors.Join(err, backend.Close())
}

func (t trial) run(ctx context.Context) (done string, err error) {
	limited, cancel := context.WithTimeout(ctx, trialTimeout)
	defer cancel()
	err = t.steps(limited)
	switch {
	case err != nil && limited.Err() != nil && ctx.Err() == nil:
		return "", fmt.Errorf("gave up after %s: %w", trialTimeout, err)
	case err != nil:
		return "", err
	case t.write == nil:
		return "started a sandbox and took a snapshot of it", nil
	}
	return "started a sandbox, ran a command in it and took a snapshot", nil
}

func (t trial) steps(ctx context.Context) error {
	h, err := t.backend.Create(ctx, container.ContainerSpec{Name: "doctor", Image: t.image})
	if err != nil {
		return fmt.Errorf("cannot start a sandbox: %w", err)
	}
	if err := t.writeFile(ctx, h); err != nil {
		return fmt.Errorf("cannot write a file in a sandbox: %w", err)
	}
	ref, err := t.backend.Snapshot(ctx, h)
	if err != nil {
		return fmt.Errorf("cannot take a snapshot: %w", err)
	}
	return t.checkSnapshot(ctx, ref)
}

func (t trial) writeFile(ctx context.Context, h container.Handle) error {
	if t.write == nil {
		return t.backend.CopyTo(ctx, h, []container.InputFile{{Path: trialFile, Content: []byte(".")}})
	}
	chunks, results, err := t.backend.Exec(ctx, h, *t.write)
	if err != nil {
		return err
	}
	var output strings.Builder
	for chunk := range chunks {
		output.Write(chunk.Data)
	}
	result := <-results
	if result.Err != nil {
		return result.Err
	}
	if result.ExitCode != 0 {
		return fmt.Errorf("the command exited with %d: %s", result.ExitCode, strings.TrimSpace(output.String()))
	}
	return nil
}

func (t trial) checkSnapshot(ctx context.Context, ref container.SnapshotRef) error {
	manifest, err := snapshot.Load(ctx, t.blobs, ref)
	if err != nil {
		return err
	}
	var archive bytes.Buffer
	if err := snapshot.Merge(ctx, t.blobs, manifest.Layers, &archive); err != nil {
		return err
	}
	found := false
	err = tarstream.Read(&archive, tarstream.Layer)(func(e fstree.Entry, _ io.Reader) error {
		found = found || fstree.Abs(e.Path) == trialFile && e.Size > 0
		return nil
	})
	if err != nil {
		return err
	}
	if !found {
		return errors.New("a snapshot lacks a file that its sandbox wrote, so runs here would lose work")
	}
	return nil
}
