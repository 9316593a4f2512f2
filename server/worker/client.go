// Package worker runs workflows on a fleet, through Temporal.
//
// Temporal only decides who works on which part of a run, and notices when a worker is lost.
// The engine does the work, and the run's journal, in a bucket, is the one record of it.
// So Temporal's history holds nothing but the names of parts.
package worker

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"time"

	"go.temporal.io/api/enums/v1"
	"go.temporal.io/api/serviceerror"
	"go.temporal.io/sdk/client"
	"go.temporal.io/sdk/log"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/fault"
)

// Connection says how to reach a fleet's Temporal server.
type Connection struct {
	engine.Fleet
	// TLS may be nil, unless there is an APIKey.
	TLS    *tls.Config
	APIKey string
}

// DefaultTimeout is how long a worker may be silent before its work goes to another.
const DefaultTimeout = 30 * time.Second

func (c Connection) dial(ctx context.Context, identity string, logger log.Logger) (client.Client, error) {
	options := client.Options{HostPort: c.Address, Namespace: c.Namespace, Identity: identity, Logger: logger, ConnectionOptions: client.ConnectionOptions{TLS: c.TLS}}
	if c.APIKey != "" {
		options.Credentials = client.NewAPIKeyStaticCredentials(c.APIKey)
	}
	connection, err := client.DialContext(ctx, options)
	return connection, c.explain(err)
}

func (c Connection) explain(err error) error {
	switch _, absent := errors.AsType[*serviceerror.NamespaceNotFound](err); {
	case err == nil, errors.Is(err, context.Canceled):
		return err
	case absent:
		return fault.Newf(container.ErrInvalid, "Temporal at %s has no namespace %s; create it, or give another with --namespace", c.Address, c.Namespace)
	}
	return fault.Newf(container.ErrUnavailable, "cannot use Temporal at %s: %v; check --temporal, TEMPORAL_TLS and TEMPORAL_API_KEY", c.Address, err)
}

// Submit asks the fleet to take a run up, unless it has been asked already. timeout may be zero, for the fleet's own.
func Submit(ctx context.Context, to Connection, run engine.Part, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	connection, err := to.dial(ctx, "", log.NewStructuredLogger(slog.New(slog.DiscardHandler)))
	if err != nil {
		return err
	}
	defer connection.Close()
	_, err = connection.ExecuteWorkflow(ctx, client.StartWorkflowOptions{
		ID: "belay/" + run.Run + "/" + run.Turn, TaskQueue: to.Queue, WorkflowIDConflictPolicy: enums.WORKFLOW_ID_CONFLICT_POLICY_USE_EXISTING,
	}, partWorkflow, job{Part: run, Timeout: cmp.Or(timeout, to.WorkerTimeout, DefaultTimeout)})
	return to.explain(err)
}
