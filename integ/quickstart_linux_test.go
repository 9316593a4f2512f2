package integ

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"testing"

	dockerimage "github.com/docker/docker/api/types/image"

	"github.com/belay-run/belay/internal/testbed"
	"github.com/belay-run/belay/internal/testbed/dockertest"
)

func TestQuickStartWithoutUserNamespaces(t *testing.T) {
	t.Parallel()
	u := newUser(t, realBackends...)
	// Inside a namespace of its own the test may lower the limit. Its user is root outside, and so reaches Docker.
	u.through = []string{"unshare", "--map-user=1000", "--map-group=1000", "--keep-caps", "sh", "-ec",
		`echo 0 > /proc/sys/user/max_user_namespaces; exec setpriv --inh-caps=-all --ambient-caps=-all "$@"`, "sh"}
	testbed.Contains(t, u.belay("doctor"), "needs user namespaces", "ran a command in it and took a snapshot; version", "on the docker backend")

	// The daemon is given an image, so that the run downloads nothing.
	const tag = "busybox:belay-quick-start"
	cli := dockertest.Client(t)
	files := dockerimage.ImportSource{Source: bytes.NewReader(testbed.Tar(t, testbed.BusyboxFiles(t)...)), SourceName: "-"}
	progress, err := cli.ImageImport(t.Context(), files, tag, dockerimage.ImportOptions{})
	testbed.Check(t, err)
	defer progress.Close()
	_, err = io.Copy(io.Discard, progress)
	testbed.Check(t, err)
	defer func() {
		_, err := cli.ImageRemove(t.Context(), tag, dockerimage.RemoveOptions{Force: true})
		testbed.Check(t, err)
	}()

	testbed.Contains(t, u.fails(0, "init"), "for Docker, since", "needs user namespaces", "already")
	// The workflow is run as it was written, but for its pauses.
	file := filepath.Join(u.dir, "belay.yaml")
	text, err := os.ReadFile(file)
	testbed.Check(t, err)
	testbed.Check(t, os.WriteFile(file, regexp.MustCompile(`sleep \d+`).ReplaceAll(text, []byte("true")), 0o600))
	testbed.Contains(t, u.belay("run"), "Off belay")

	u.env = []string{"DOCKER_HOST=unix://" + filepath.Join(u.dir, "no.sock")}
	stdout, stderr, _ := u.try("init", "approval", "-o", "-")
	testbed.Contains(t, stdout, "dev: {image: debian:stable-slim}")
	testbed.Contains(t, stderr, "no backend works here yet", "belay doctor")
}

func TestDoctorFindsADaemonThatCannotStartSandboxes(t *testing.T) {
	t.Parallel()
	u := newUser(t, realBackends...)
	// This passes for belay-init, and cannot be run.
	header, err := os.ReadFile(filepath.Join(bin, "belay-init"))
	testbed.Check(t, err)
	broken := filepath.Join(u.dir, "belay-init")
	testbed.Check(t, os.WriteFile(broken, header[:20], 0o700))
	u.env = []string{"BELAY_INIT=" + broken}

	stdout, stderr, status := u.try("doctor")
	testbed.Equal(t, "the exit status", status, 3)
	testbed.Contains(t, stderr, "no workflow can run here")
	for _, backend := range realBackends {
		if !regexp.MustCompile(`(?m)^no +` + backend + ` +cannot start a sandbox`).MatchString(stdout) {
			t.Errorf("doctor does not blame %s:\n%s", backend, stdout)
		}
	}
}
