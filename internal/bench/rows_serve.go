package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	dockercontainer "github.com/docker/docker/api/types/container"
	"github.com/docker/docker/api/types/filters"
	"github.com/docker/docker/client"
	"golang.org/x/sync/errgroup"
)

var serverRows = []row{
	{"`docker run --rm IMAGE true`", 21, runRow},
	{"A filtered list of 1,000 containers", 51, listRow},
	{"A deployment, from healthy to serving", 5, switchRow},
	{"A deployment, from its verdict to rolled back", 5, rollbackRow},
}

// belay returns a command of the program that is beside this one, with a store in the lab.
func (l *lab) belay(args ...string) *exec.Cmd {
	cmd := exec.CommandContext(l.ctx, filepath.Join(filepath.Dir(must(os.Executable())), "belay"), args...)
	cmd.Env, cmd.Stderr = append(os.Environ(), "BELAY_HOME="+filepath.Join(l.dir, "home")), os.Stderr
	return cmd
}

// served starts belay serve, and returns a lab whose Docker daemon is that.
func (l *lab) served(args ...string) *lab {
	socket := filepath.Join(l.dir, "sock")
	server := l.belay(append([]string{"serve", "--socket", socket, "--log-level", "error"}, args...)...)
	check(server.Start())
	other := &lab{ctx: l.ctx, image: l.image, docker: must(client.NewClientWithOpts(client.WithHost("unix://"+socket), client.WithVersion("1.44")))}
	l.later(func() { other.close(); _, _ = server.Process.Signal(syscall.SIGTERM), server.Wait() })
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(10 * time.Millisecond) {
		if _, err := other.docker.Ping(l.ctx); err == nil || time.Now().After(deadline) {
			check(err)
			return other
		}
	}
}

// onBothDaemons makes a contender of belay serve, and one of Docker.
func onBothDaemons(l *lab, prepare func(*lab) func(*meter)) []contender {
	return []contender{{"belay serve", prepare(l.served())}, {"Docker", prepare(l)}}
}

func runRow(l *lab) []contender {
	return onBothDaemons(l, func(l *lab) func(*meter) {
		image := l.peerImage()
		run := func() {
			check(exec.CommandContext(l.ctx, "docker", "-H", l.docker.DaemonHost(), "run", "--rm", image, "true").Run())
		}
		run() // so that the image is unpacked
		return func(m *meter) { m.time(run) }
	})
}

func listRow(l *lab) []contender {
	return onBothDaemons(l, func(l *lab) func(*meter) {
		image, ids := l.peerImage(), make([]string, 1000)
		each := func(do func(i int) error) error {
			var group errgroup.Group
			group.SetLimit(4)
			for i := range ids {
				group.Go(func() error { return do(i) })
			}
			return group.Wait()
		}
		l.later(func() { _ = each(func(i int) error { peer{l, ids[i]}.destroy(); return nil }) })
		check(each(func(i int) error {
			config := &dockercontainer.Config{Image: image, Cmd: []string{"true"}, Labels: map[string]string{"belay-bench": strconv.Itoa(i % 10)}}
			created, err := l.docker.ContainerCreate(l.ctx, config, nil, nil, nil, "")
			ids[i] = created.ID
			return err
		}))
		options := dockercontainer.ListOptions{All: true, Filters: filters.NewArgs(filters.Arg("label", "belay-bench=7"), filters.Arg("status", "created"))}
		return func(m *meter) {
			m.time(func() {
				if n := len(must(l.docker.ContainerList(l.ctx, options))); n != 100 {
					check(fmt.Errorf("the list has %d containers", n))
				}
			})
		}
	})
}
