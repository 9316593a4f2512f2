package main

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

var fleetRows = []row{
	{"A run of 100 small steps from the command line, for each step", 5, func(l *lab) []contender {
		var steps strings.Builder
		for i := range 100 {
			fmt.Fprintf(&steps, "- {id: s%d, run: echo %[1]d | tee %[1]d}\n", i)
		}
		return hereAndOnWorkers(l, steps.String(), 100)
	}},
	{"A fan-out of 100 such steps, one at a time, for each branch", 3, func(l *lab) []contender {
		return hereAndOnWorkers(l, "- {id: each, foreach: {items: 1..100, concurrency: 1, do: [{id: s, run: echo 1 | tee 1}]}}", 100)
	}},
	{"A takeover of the tree, and the bytes that it fetches", 3, takeoverRow},
}

// cluster is an S3 server and a Temporal server.
type cluster struct {
	*lab
	temporal string
	env      []string
	runs     int
}

func freeAddress(l *lab) string {
	listener := must(new(net.ListenConfig).Listen(l.ctx, "tcp", "127.0.0.1:0"))
	defer listener.Close()
	return listener.Addr().String()
}

// start returns once a server listens at address. stop kills it.
func (l *lab) start(address string, server *exec.Cmd) (stop func()) {
	check(server.Start())
	stop = func() { _, _ = server.Process.Signal(syscall.SIGKILL), server.Wait() }
	l.later(stop)
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(10 * time.Millisecond) {
		if conn, err := new(net.Dialer).DialContext(l.ctx, "tcp", address); err == nil || time.Now().After(deadline) {
			check(must(conn, err).Close())
			return stop
		}
	}
}

func newCluster(l *lab) *cluster {
	s3, tools := freeAddress(l), filepath.Join(filepath.Dir(must(os.Executable())), "tools")
	c := &cluster{lab: l, temporal: freeAddress(l), env: []string{
		"AWS_ENDPOINT_URL_S3=http://" + s3, "AWS_REGION=us-east-1", "AWS_ACCESS_KEY_ID=bench", "AWS_SECRET_ACCESS_KEY=bench", "AWS_SESSION_TOKEN=", "AWS_EC2_METADATA_DISABLED=true",
	}}
	l.host(nil, "mkdir -p s3/belay")
	l.start(s3, exec.CommandContext(l.ctx, filepath.Join(tools, "versitygw"), "--quiet", "--port", s3, "--access", "bench", "--secret", "bench", "posix", filepath.Join(l.dir, "s3")))
	l.start(c.temporal, exec.CommandContext(l.ctx, filepath.Join(tools, "temporal"), "-listen", c.temporal))
	return c
}

const inBucket = "--store=s3://belay/bench"

// on returns a command for a machine, which has a state directory of its own.
func (c *cluster) on(machine string, args ...string) *exec.Cmd {
	cmd := c.belay(args...)
	cmd.Dir, cmd.Stderr, cmd.Env = c.dir, nil, append(append(cmd.Env, c.env...), "BELAY_HOME="+filepath.Join(c.dir, machine))
	return cmd
}

// worker starts one, whose steps get STALL. fetched returns what it has read from the bucket.
func (c *cluster) worker(machine, stall string) (fetched func() int64, kill func()) {
	metrics := freeAddress(c.lab)
	cmd := c.on(machine, "worker", inBucket, "--temporal", c.temporal, "--metrics", metrics, "--secret", "STALL")
	cmd.Env = append(cmd.Env, "STALL="+stall)
	return func() int64 {
		var bytes float64
		_, rest, _ := strings.Cut(c.fetch("http://"+metrics+"/metrics"), "\nbelay_store_downloaded_bytes_total ")
		must(fmt.Sscan(rest, &bytes))
		return int64(bytes)
	}, c.start(metrics, cmd)
}

func (c *cluster) write(keys, sandboxKeys, steps string) {
	check(os.WriteFile(filepath.Join(c.dir, "w.yaml"), fmt.Appendf(nil, "version: 1\n%s\nsandboxes: {dev: {image: %s, %s}}\nsteps:\n%s", keys, c.image, sandboxKeys, steps), 0o600))
}

func mustSucceed(cmd *exec.Cmd) {
	if out, err := cmd.CombinedOutput(); err != nil {
		check(fmt.Errorf("%q: %w\n%s", cmd.Args, err, out))
	}
}

func hereAndOnWorkers(l *lab, steps string, count int) []contender {
	c := newCluster(l)
	c.write("", "", steps)
	c.worker("worker", "")
	with := func(name string, flags ...string) contender {
		run := func() { mustSucceed(c.on("client", append([]string{"run", "w.yaml"}, flags...)...)) }
		run() // so that the image is unpacked
		return contender{name, func(m *meter) { m.time(run); m.took /= time.Duration(count) }}
	}
	return []contender{with(onLocal), with("belay, local, in a bucket", inBucket), with("belay, on a worker", inBucket, "--temporal", c.temporal)}
}

// takeoverRow kills a worker after an edit, and times the run from there to its end on another.
func takeoverRow(l *lab) []contender {
	c := newCluster(l)
	l.host(nil, "mkdir tree; tar -xf tree.tar -C tree")
	c.write("secrets: [STALL]", "copy: {tree: /workspace}", `- {id: first, run: "true"}
- {id: edit, run: echo "// $BELAY_RUN_ID" >> fmt/print.go}
- {id: stall, run: "echo stalling; sleep $STALL"}
- {id: last, run: grep -q "// $BELAY_RUN_ID" fmt/print.go}`)
	_, stop := c.worker("warm", "0.0001")
	mustSucceed(c.on("client", "run", "w.yaml", "--id", "base", inBucket, "--temporal", c.temporal))
	stop()
	by := func(name string, machine func() string) contender {
		return contender{name, func(m *meter) {
			_, kill := c.worker("lost", "3600")
			c.runs++
			follower := c.on("client", "fork", "base", "--from", "edit", "--id", fmt.Sprint("run", c.runs), inBucket, "--temporal", c.temporal, "--worker-timeout", "3s")
			output := bufio.NewReader(must(follower.StdoutPipe()))
			check(follower.Start())
			must(output.ReadString('\n'))
			fetched, stop := c.worker(machine(), "0.0001")
			m.time(func() { kill(); must(io.Copy(io.Discard, output)); check(follower.Wait()) })
			m.stored = fetched()
			stop()
		}}
	}
	return []contender{
		by("a worker that has the snapshot before the edit", func() string { return "warm" }),
		by("a new worker", func() string { return fmt.Sprint("new", c.runs) }),
	}
}
