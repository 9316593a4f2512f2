package cli

import (
	"cmp"
	"context"
	"os"
	"strings"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/sdk/resource"
	"go.opentelemetry.io/otel/sdk/trace"
)

// startTraces sets up an OTLP exporter, if OpenTelemetry's variables ask for one. stop sends what is left.
func (a *app) startTraces(ctx context.Context) (_ context.Context, stop func()) {
	kind := os.Getenv("OTEL_TRACES_EXPORTER")
	if strings.EqualFold(os.Getenv("OTEL_SDK_DISABLED"), "true") || kind == "none" || kind+os.Getenv("OTEL_EXPORTER_OTLP_ENDPOINT")+os.Getenv("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT") == "" {
		return ctx, func() {}
	}
	complain := func(err error) { a.progress.warn("traces: " + err.Error()) }
	otel.SetErrorHandler(otel.ErrorHandlerFunc(complain))
	client := otlptracehttp.NewClient()
	if cmp.Or(os.Getenv("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL"), os.Getenv("OTEL_EXPORTER_OTLP_PROTOCOL")) == "grpc" {
		client = otlptracegrpc.NewClient()
	}
	exporter, err := otlptrace.New(ctx, client)
	if err != nil {
		complain(err)
		return ctx, func() {}
	}
	about, _ := resource.New(ctx, resource.WithAttributes(attribute.String("service.name", "belay"), attribute.String("service.version", version())), resource.WithFromEnv()) // as much as could be read
	provider := trace.NewTracerProvider(trace.WithBatcher(exporter), trace.WithResource(about))
	a.traces = provider
	return propagation.TraceContext{}.Extract(ctx, propagation.MapCarrier{"traceparent": os.Getenv("TRACEPARENT")}), func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
		defer cancel()
		if err := provider.Shutdown(ctx); err != nil {
			complain(err)
		}
	}
}
