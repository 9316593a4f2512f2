package main

import (
	"fmt"
	"io"
	"os"

	dockercontainer "github.com/docker/docker/api/types/container"
	dockerimage "github.com/docker/docker/api/types/image"
	"github.com/docker/docker/pkg/stdcopy"
)

// peer is a container that Docker's SDK drives, with no belay in between.
type peer struct {
	*lab
	id string
}

// peerImage imports the lab's image into Docker, and returns its name.
func (l *lab) peerImage() string {
	const name = "localhost/belay-bench"
	archive := must(os.Open(l.image))
	defer archive.Close()
	progress := must(l.docker.ImageImport(l.ctx, dockerimage.ImportSource{Source: archive, SourceName: "-"}, name, dockerimage.ImportOptions{}))
	defer progress.Close()
	must(io.Copy(io.Discard, progress))
	l.later(func() { l.removeImage(name) })
	return name
}

func (l *lab) removeImage(image string) {
	_, _ = l.docker.ImageRemove(l.ctx, image, dockerimage.RemoveOptions{Force: true}) // it may be gone
}

// startPeer gives the container no network, as belay does.
func (l *lab) startPeer(image string) peer {
	config := &dockercontainer.Config{Image: image, Cmd: []string{"sleep", "99999"}, WorkingDir: "/workspace"}
	p := peer{l, must(l.docker.ContainerCreate(l.ctx, config, &dockercontainer.HostConfig{NetworkMode: "none"}, nil, nil, "")).ID}
	l.later(p.destroy)
	check(l.docker.ContainerStart(l.ctx, p.id, dockercontainer.StartOptions{}))
	return p
}

func (p peer) destroy() {
	_ = p.docker.ContainerRemove(p.ctx, p.id, dockercontainer.RemoveOptions{Force: true}) // it may be gone
}

func (p peer) run(out io.Writer, argv ...string) {
	id := must(p.docker.ContainerExecCreate(p.ctx, p.id, dockercontainer.ExecOptions{Cmd: argv, AttachStdout: true, AttachStderr: true})).ID
	conn := must(p.docker.ContainerExecAttach(p.ctx, id, dockercontainer.ExecAttachOptions{}))
	defer conn.Close()
	must(stdcopy.StdCopy(out, os.Stderr, conn.Reader))
	if code := must(p.docker.ContainerExecInspect(p.ctx, id)).ExitCode; code != 0 {
		check(fmt.Errorf("%q exited with %d", argv, code))
	}
}

func (p peer) sh(script string) { p.run(io.Discard, "sh", "-ec", script) }

func (p peer) withTree() peer {
	tree := must(os.Open(p.tree))
	defer tree.Close()
	check(p.docker.CopyToContainer(p.ctx, p.id, "/workspace", tree, dockercontainer.CopyToContainerOptions{}))
	return p
}

func (p peer) commit() string {
	image := must(p.docker.ContainerCommit(p.ctx, p.id, dockercontainer.CommitOptions{Pause: true})).ID
	p.later(func() { p.removeImage(image) })
	return image
}

// timeCommit times first and a commit together.
func (p peer) timeCommit(m *meter, first func()) {
	var image string
	m.time(func() { first(); image = p.commit() })
	m.stored = must(p.docker.ImageHistory(p.ctx, image))[0].Size
	p.removeImage(image)
}
