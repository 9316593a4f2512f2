package testbed

import (
	"bytes"
	"context"
	"io/fs"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
)

// Server is a real one on loopback, which lasts for the length of the test.
type Server struct {
	Address string
	t       testing.TB
	argv    []string
	cmd     *exec.Cmd
}

// StartServer runs a command that is to listen at address, and waits until it does.
func StartServer(t testing.TB, address string, argv ...string) *Server {
	t.Helper()
	s := &Server{Address: address, t: t, argv: argv}
	t.Cleanup(s.Kill)
	s.Start()
	return s
}

// Start starts it again after Kill.
func (s *Server) Start() {
	s.t.Helper()
	s.cmd = exec.CommandContext(context.WithoutCancel(s.t.Context()), s.argv[0], s.argv[1:]...)
	s.cmd.Stderr = s.t.Output()
	Check(s.t, s.cmd.Start())
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(20 * time.Millisecond) {
		conn, err := new(net.Dialer).DialContext(s.t.Context(), "tcp", s.Address)
		if err == nil {
			Check(s.t, conn.Close())
			return
		} else if time.Now().After(deadline) {
			s.t.Fatalf("%s does not listen: %v", s.argv[0], err)
		}
	}
}

// Signal sends it one.
func (s *Server) Signal(signal os.Signal) { Check(s.t, s.cmd.Process.Signal(signal)) }

// Kill ends it with SIGKILL.
func (s *Server) Kill() { _, _ = s.cmd.Process.Kill(), s.cmd.Wait() }

// S3 is a server with one bucket, "belay".
type S3 struct {
	*Server
	// Dir has the bucket's objects as files, and Env has the variables that lead to it.
	Dir string
	Env []string
}

// Upload stores files below a prefix of the bucket.
func (s *S3) Upload(files fs.FS, prefix string) {
	s.t.Helper()
	client, err := minio.New(s.Address, &minio.Options{Creds: credentials.NewStaticV4("belay", s3Key, ""), Region: "us-east-1", Transport: &http.Transport{DisableKeepAlives: true}})
	Check(s.t, err)
	Check(s.t, fs.WalkDir(files, ".", func(name string, d fs.DirEntry, err error) error {
		if err != nil || d.IsDir() {
			return err
		}
		data, err := fs.ReadFile(files, name)
		if err == nil {
			_, err = client.PutObject(s.t.Context(), "belay", path.Join(prefix, name), bytes.NewReader(data), int64(len(data)), minio.PutObjectOptions{})
		}
		return err
	}))
}

const s3Key = "key-of-the-bucket"

// NewS3 starts one.
func NewS3(t testing.TB) *S3 {
	t.Helper()
	root, address := t.TempDir(), FreeAddress(t)
	s := &S3{Dir: filepath.Join(root, "belay"), Env: []string{
		"AWS_ENDPOINT_URL=http://" + address, "AWS_ENDPOINT_URL_S3=", "AWS_REGION=us-east-1", "AWS_ACCESS_KEY_ID=belay", "AWS_SECRET_ACCESS_KEY=" + s3Key, "AWS_SESSION_TOKEN=", "AWS_EC2_METADATA_DISABLED=true",
	}}
	Check(t, os.Mkdir(s.Dir, 0o700))
	s.Server = StartServer(t, address, Tool(t, "versitygw"), "--quiet", "--port", address, "--access", "belay", "--secret", s3Key, "posix", root)
	return s
}
