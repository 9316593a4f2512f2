package worker

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/rs/zerolog"
	"go.temporal.io/api/serviceerror"
	"go.temporal.io/api/workflowservice/v1"
	"go.temporal.io/sdk/activity"
	"go.temporal.io/sdk/temporal"
	sdk "go.temporal.io/sdk/worker"
	"go.temporal.io/sdk/workflow"

	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/state"
)

// Config describes a worker.
type Config struct {
	Connection
	// NewEngine is called for each run, and must give it a Store of its own, which the worker closes when the run has left it.
	NewEngine func(context.Context) (*engine.Engine, error)
	// Concurrency is how many parts it executes at once.
	Concurrency int
	// Drain is how long the steps that are running may take to end, once it is to stop.
	Drain time.Duration
	Log   zerolog.Logger
	// Metrics may be nil.
	Metrics prometheus.Registerer
}

type worker struct {
	Config
	name     string
	metrics  *metrics
	runs     runs
	draining <-chan struct{}
	// life ends when the drain's time is up.
	life context.Context //nolint:containedctx // activities are not given it
	// working is held for reading by each activity.
	working sync.RWMutex
}

// Run takes work until ctx ends. It then lets the running steps end, and leaves the rest of their runs to other workers.
func Run(ctx context.Context, config Config) error {
	host, _ := os.Hostname()
	w := &worker{Config: config, name: fmt.Sprintf("%d@%s", os.Getpid(), host), metrics: newMetrics(config), draining: ctx.Done()}
	life, endLife := context.WithCancel(context.WithoutCancel(ctx))
	defer endLife()
	w.life, w.runs.open = life, w.openRun
	connection, err := config.dial(ctx, w.name, sdkLog{config.Log})
	if err != nil {
		return err
	}
	defer connection.Close()
	// A key may be allowed to poll a namespace and not to describe it.
	_, err = connection.WorkflowService().DescribeNamespace(ctx, &workflowservice.DescribeNamespaceRequest{Namespace: config.Namespace})
	if _, absent := errors.AsType[*serviceerror.NamespaceNotFound](err); absent {
		return config.explain(err)
	}
	fatal := make(chan error, 1)
	poller := sdk.New(connection, config.Queue, sdk.Options{
		MaxConcurrentActivityExecutionSize: config.Concurrency, WorkerStopTimeout: config.Drain, MaxHeartbeatThrottleInterval: heartbeatInterval,
		StickyScheduleToStartTimeout: 2 * time.Second, DeadlockDetectionTimeout: time.Minute, OnFatalError: func(err error) { fatal <- err },
	})
	poller.RegisterWorkflowWithOptions(runPart, workflow.RegisterOptions{Name: partWorkflow})
	poller.RegisterWorkflowWithOptions(runFanOut, workflow.RegisterOptions{Name: fanOutWorkflow})
	poller.RegisterActivityWithOptions(w.advance, activity.RegisterOptions{Name: advanceActivity})
	if err := poller.Start(); err != nil {
		return config.explain(err)
	}
	config.Log.Info().Str("worker", w.name).Str("queue", config.Queue).Int("concurrency", config.Concurrency).Msg("taking work")
	select {
	case <-ctx.Done():
		config.Log.Info().Msgf("draining, for up to %s", config.Drain)
	case err = <-fatal:
	}
	poller.Stop()
	endLife()
	w.working.Lock()
	defer w.working.Unlock()
	w.runs.close()
	return config.explain(err)
}

const heartbeatInterval = 5 * time.Second

func (w *worker) advance(ctx context.Context, part engine.Part) (next engine.Next, err error) {
	w.working.RLock()
	defer w.working.RUnlock()
	info, log := activity.GetInfo(ctx), w.Log.With().Str("run", part.Run).Logger()
	if part.FanOut != "" {
		log = log.With().Str("fan_out", part.FanOut).Int("branch", part.Branch).Logger()
	}
	if info.Attempt > 1 {
		log.Info().Int32("try", info.Attempt).Msg("taking a part over")
	}
	// Temporal's SDK gives up on an activity at one slow heartbeat. Only the journal says when a part is another's.
	ctx, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	defer context.AfterFunc(w.life, stop)()
	go func() {
		ticker := time.NewTicker(min(info.HeartbeatTimeout/8, heartbeatInterval/2))
		defer ticker.Stop()
		for {
			select {
			case <-ticker.C:
				activity.RecordHeartbeat(ctx)
			case <-ctx.Done():
				return
			}
		}
	}()

	w.metrics.running.Inc()
	defer w.metrics.running.Dec()
	run, release, err := w.runs.use(ctx, part)
	if err == nil {
		next, err = run.Advance(ctx, part, engine.AdvanceOptions{Worker: w.name, Try: int(info.Attempt), Issued: info.StartedTime, Draining: w.draining})
		release(err != nil || next.Halt)
	}
	switch {
	case err == nil:
		w.metrics.parts.WithLabelValues("done").Inc()
		return next, nil
	case errors.Is(err, state.ErrNoSuchRun) && info.Attempt >= 10:
		log.Error().Err(err).Msg("giving up on a run that is not in this store")
		return engine.Next{Halt: true}, nil
	}
	w.metrics.parts.WithLabelValues("retried").Inc()
	log.Warn().Err(err).Int32("try", info.Attempt).Msg("leaving a part to be tried again")
	// What went wrong may quote the run's files, which are not for Temporal's history.
	return next, temporal.NewApplicationError("see the log of the worker "+w.name, "belay")
}

func (w *worker) openRun(ctx context.Context, id string) (*engine.SharedRun, io.Closer, error) {
	e, err := w.NewEngine(ctx)
	if err != nil {
		return nil, nil, err
	}
	e.Observe = func(event engine.Event) {
		switch event.Kind {
		case engine.EventWarning:
			w.Log.Warn().Str("run", id).Msg(event.Message)
		case engine.EventStepEnded:
			w.metrics.stepEnded(&event)
			w.Log.Debug().Str("run", id).Str("step", event.Step).Str("status", string(event.Status)).Msg("a step has ended")
		default:
		}
	}
	run, err := e.Join(ctx, id)
	if err != nil {
		return nil, nil, errors.Join(err, e.Store.Close())
	}
	return run, e.Store, nil
}

// sdkLog passes on what Temporal's SDK says, with its news at the debug level.
type sdkLog struct{ log zerolog.Logger }

func (l sdkLog) Debug(message string, fields ...any) { l.log.Debug().Fields(fields).Msg(message) }
func (l sdkLog) Info(message string, fields ...any)  { l.Debug(message, fields...) }

func (l sdkLog) Warn(message string, fields ...any) {
	// The end of a part calls off any heartbeat that is on its way.
	if !strings.Contains(fmt.Sprint(fields...), context.Canceled.Error()) {
		l.log.Warn().Fields(fields).Msg(message)
	}
}

func (l sdkLog) Error(message string, fields ...any) {
	if message == "Activity error." { // advance has said more
		return
	}
	l.log.Error().Fields(fields).Msg(message)
}
