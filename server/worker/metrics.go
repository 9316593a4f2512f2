package worker

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/belay-run/belay/engine"
	"github.com/belay-run/belay/internal/bucket"
)

type metrics struct {
	running      prometheus.Gauge
	parts, steps *prometheus.CounterVec
	seconds      prometheus.Histogram
}

func newMetrics(config Config) *metrics {
	with := promauto.With(config.Metrics)
	with.NewGauge(prometheus.GaugeOpts{Name: "belay_worker_slots", Help: "How many parts it may execute at once."}).Set(float64(config.Concurrency))
	with.NewCounterFunc(prometheus.CounterOpts{Name: "belay_store_downloaded_bytes_total", Help: "Read from the bucket."}, func() float64 { return float64(bucket.Downloaded.Load()) })
	with.NewCounterFunc(prometheus.CounterOpts{Name: "belay_store_uploaded_bytes_total", Help: "Written to the bucket."}, func() float64 { return float64(bucket.Uploaded.Load()) })
	return &metrics{
		running: with.NewGauge(prometheus.GaugeOpts{Name: "belay_worker_parts_running", Help: "Runs and branches that it is executing."}),
		parts:   with.NewCounterVec(prometheus.CounterOpts{Name: "belay_worker_parts_total", Help: "Parts that it has done, or has left to be retried."}, []string{"result"}),
		steps:   with.NewCounterVec(prometheus.CounterOpts{Name: "belay_worker_steps_total", Help: "Attempts at steps whose end it has recorded."}, []string{"kind", "status"}),
		seconds: with.NewHistogram(prometheus.HistogramOpts{Name: "belay_worker_step_seconds", Help: "How long run and agent steps took, with their commits.", Buckets: prometheus.ExponentialBuckets(0.01, 4, 10)}),
	}
}

func (m *metrics) stepEnded(event *engine.Event) {
	if m.steps.WithLabelValues(string(event.StepKind), string(event.Status)).Inc(); event.StepKind == engine.KindRun || event.StepKind == engine.KindAgent {
		m.seconds.Observe(event.Took.Seconds())
	}
}
