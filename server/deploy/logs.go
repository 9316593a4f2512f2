package deploy

import (
	"cmp"
	"context"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	cerrdefs "github.com/containerd/errdefs"
	"github.com/docker/docker/api/types/container"
	"github.com/docker/docker/pkg/stdcopy"

	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/mask"
	"github.com/belay-run/belay/internal/tail"
)

// copyOutput masks each stream by itself, so that a secret is not missed for having the other's output in its middle.
func copyOutput(w io.Writer, stream io.Reader, hide mask.Secrets) {
	stdout, stderr := hide.TextWriter(w), hide.TextWriter(w)
	_, _ = stdcopy.StdCopy(stdout, stderr, stream) // as much as there is
	_, _ = stdout.Close(), stderr.Close()
}

func (e *environment) lastOutput(ctx context.Context, containerID string, hide mask.Secrets) string {
	// Docker answers only between the restarts of a container that keeps crashing, which a busy machine makes long.
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	stream, err := e.docker.ContainerLogs(ctx, containerID, container.LogsOptions{ShowStdout: true, ShowStderr: true, Tail: "20"})
	if err != nil {
		return ""
	}
	defer stream.Close()
	last := tail.New(4 << 10)
	copyOutput(last, stream, hide)
	return last.String()
}

func (s *Server) logs(c *call) error {
	r, err := s.find(c)
	if err != nil {
		return err
	}
	lines, err := strconv.Atoi(cmp.Or(c.URL.Query().Get("tail"), "-1"))
	follow, failed := strconv.ParseBool(cmp.Or(c.URL.Query().Get("follow"), "false"))
	if err != nil || failed != nil {
		return invalidField("query", "takes tail as a number, and follow as true or false")
	}
	shown, e := cmp.Or(r.Current, r.Change.Next, new(release)), c.environment
	found, err := e.docker.ContainerInspect(c.Context(), shown.Container)
	if shown.Container == "" || cerrdefs.IsNotFound(err) {
		return notFound("Container", "%s has no container now, and so no logs", r.Name)
	} else if err != nil {
		return e.explain(err)
	}
	variables := map[string]string{}
	for _, kv := range found.Config.Env {
		name, value, _ := strings.Cut(kv, "=")
		variables[name] = value
	}
	stream, err := e.docker.ContainerLogs(c.Context(), found.ID, container.LogsOptions{ShowStdout: true, ShowStderr: true, Tail: strconv.Itoa(max(lines, -1)), Follow: follow})
	if err != nil {
		return e.explain(err)
	}
	defer stream.Close()
	c.ResponseWriter.Header().Set("Content-Type", "text/plain; charset=utf-8")
	c.ResponseWriter.Header().Set("X-Content-Type-Options", "nosniff")
	flush := http.NewResponseController(c.ResponseWriter).Flush
	_ = flush()
	copyOutput(ctxio.WriterFunc(func(p []byte) (int, error) {
		if follow {
			defer flush()
		}
		return c.ResponseWriter.Write(p)
	}), stream, e.hiding(shown.Secrets, variables))
	return nil
}
