package cli

import (
	"cmp"
	"context"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/listen"
)

// ownSocket is in the store. Each belay serve answers its owner there.
const ownSocket = "serve.sock"

// deployServer finds the one that flags or variables name, or else the store's own, which it starts if need be.
func (a *app) deployServer(home string) (engine.DeployServer, error) {
	transport := http.DefaultTransport.(*http.Transport).Clone()
	server := engine.DeployServer{
		Client: &http.Client{Transport: transport}, URL: cmp.Or(a.deployTo.URL, os.Getenv("BELAY_DEPLOY_SERVER")),
		Token: strings.TrimSpace(os.Getenv("BELAY_DEPLOY_TOKEN")), Environment: cmp.Or(a.deployTo.Environment, os.Getenv("BELAY_DEPLOY_ENVIRONMENT")),
	}
	if server.URL != "" {
		if parsed, err := url.Parse(server.URL); err != nil || parsed.Scheme != "https" && (parsed.Scheme != "http" || !listen.IsLoopback(parsed.Hostname())) {
			return server, usagef("the deployment server must be an https URL, or an http one on loopback, and not %q", server.URL)
		}
		return server, nil
	}
	transport.Proxy, transport.DialContext = nil, func(ctx context.Context, _, _ string) (net.Conn, error) { return dialOwnServer(ctx, home) }
	server.URL, server.Token = "http://belay", ""
	return server, nil
}

func dialOwnServer(ctx context.Context, home string) (net.Conn, error) {
	if conn, err := listen.DialIn(ctx, home, ownSocket); err == nil {
		return conn, nil
	}
	logFile := filepath.Join(home, "serve.log")
	exited, err := startOwnServer(home, logFile)
	if err != nil {
		return nil, err
	}
	// Another command may be starting one too, and then this one gives way.
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline) && ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
		if conn, err := listen.DialIn(ctx, home, ownSocket); err == nil {
			return conn, nil
		}
		select {
		case <-exited:
			exited, deadline = nil, time.Now().Add(time.Second)
		default:
		}
	}
	text, _ := os.ReadFile(logFile)
	lines := strings.Split(strings.TrimSpace(string(text)), "\n")
	return nil, fault.Newf(container.ErrUnavailable, "it did not start: %s; see %s", strings.TrimPrefix(lines[len(lines)-1], "belay: "), logFile)
}

func startOwnServer(home string, logFile string) (exited <-chan error, err error) {
	log, err := os.OpenFile(logFile, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	return startApart(log, "/", []string{"BELAY_HOME=" + home, "BELAY_STORE="}, "serve", "--while-deployed")
}
