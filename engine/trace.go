package engine

import (
	"context"
	"errors"
	"path"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"
	"go.opentelemetry.io/otel/trace/noop"

	"github.com/belay-run/belay/internal/workflow"
)

// startSpan names it for the workflow or the step's own ID, so that a fan-out's branches share their names.
func (e *Engine) startSpan(ctx context.Context, kind string, run *Run, step string) (context.Context, trace.Span) {
	provider := e.Traces
	if provider == nil {
		provider = noop.NewTracerProvider()
	}
	name, attributes := run.Name, []attribute.KeyValue{attribute.String("belay.run.id", run.ID), attribute.String("belay.workflow.name", run.Name)}
	if step != "" {
		name, attributes = path.Base(step), append(attributes, attribute.String("belay.step.id", step))
	}
	return provider.Tracer("github.com/belay-run/belay/engine").Start(ctx, kind+" "+name, trace.WithAttributes(attributes...))
}

func (x *execution) endSpan(span trace.Span, err error) {
	defer span.End()
	if _, paused := errors.AsType[*pause](err); paused || !span.IsRecording() {
		return
	}
	stopped := stopOf(x.masked(err))
	if span.SetAttributes(attribute.String("belay.status", string(stopped.Status))); stopped.Error != "" {
		span.SetStatus(codes.Error, stopped.Error)
	}
}

// traceStep is runStep in a span.
func (b *branch) traceStep(ctx context.Context, id string, step *workflow.Step) error {
	if b.around(id) {
		return b.runStep(ctx, id, step)
	}
	ctx, span := b.startSpan(ctx, "step", b.run, id)
	err := b.runStep(ctx, id, step)
	if done := b.step(id); span.IsRecording() {
		span.SetAttributes(attribute.String("belay.step.kind", string(done.Kind)), attribute.Int("belay.step.attempts", len(done.Attempts)))
		if done.Kind == KindAgent {
			span.SetAttributes(attribute.Int64("belay.agent.tokens", done.Usage.Tokens()), attribute.Float64("belay.agent.usd", done.Usage.USD))
		}
	}
	b.endSpan(span, err)
	return err
}
