package main

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/belay-run/belay/container"
)

// labRow has an app that holds the tree, and a database with a named volume.
// Docker's side leaves the volume out, since a commit cannot save one.
func labRow(l *lab) []contender {
	const write = "echo row >> /data/table"
	file := filepath.Join(l.dir, "compose.yaml")
	check(os.WriteFile(file, fmt.Appendf(nil, `
services:
  app: {image: %s, command: sleep 99999}
  db: {image: %[1]s, command: sleep 99999, volumes: ["data:/data"]}
volumes: {data: {}}`, l.image), 0o600))
	s := l.site(onDocker)
	app := box{s, must(s.Create(l.ctx, container.ContainerSpec{Compose: &container.Compose{Files: []string{file}}, Service: "app", Workdir: "/workspace"}))}
	app.withTree().snapshot()
	db := app
	db.Service = "db"

	image := l.peerImage()
	peerApp, peerDB := l.startPeer(image).withTree(), l.startPeer(image)
	return []contender{
		{"belay, Compose", func(m *meter) {
			app.sh(edit)
			db.sh(write)
			app.timeSnapshot(m)
		}},
		{"`docker commit` of both containers", func(m *meter) {
			peerApp.sh(edit)
			peerDB.sh("mkdir -p /data; " + write)
			peerApp.timeCommit(m, func() { peerDB.commit() })
		}},
	}
}
