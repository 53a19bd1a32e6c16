package envoy

import (
	"context"

	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	"github.com/open-policy-agent/opa/v1/plugins"
	"github.com/open-policy-agent/opa/v1/tracing"
	"go.opentelemetry.io/contrib/instrumentation/net/http/otelhttp"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"
	"google.golang.org/grpc/metadata"
)

// startSpan continues Envoy's trace or, where Envoy does not trace, the client's.
func startSpan(ctx context.Context, manager *plugins.Manager, request *authv3.CheckRequest, id string) (context.Context, func(*failure)) {
	provider := manager.TracerProvider()
	if provider == nil {
		return ctx, func(*failure) {}
	}
	parent := propagation.MapCarrier{}
	fromEnvoy := len(metadata.ValueFromIncomingContext(ctx, "traceparent")) > 0
	for _, name := range (propagation.TraceContext{}).Fields() {
		if !fromEnvoy {
			parent[name] = header(request.GetAttributes().GetRequest().GetHttp(), name)
		} else if values := metadata.ValueFromIncomingContext(ctx, name); len(values) > 0 {
			parent[name] = values[0]
		}
	}
	ctx, span := provider.Tracer(Name).Start(propagation.TraceContext{}.Extract(ctx, parent),
		"envoy.service.auth.v3.Authorization/Check",
		trace.WithSpanKind(trace.SpanKindServer),
		trace.WithAttributes(attribute.String("opa.decision_id", id)))
	return ctx, func(failed *failure) {
		if failed != nil {
			span.SetStatus(codes.Error, string(failed.Code))
		}
		span.End()
	}
}

// httpTracing makes http.send part of the check's trace.
func httpTracing(manager *plugins.Manager) tracing.Options {
	provider := manager.TracerProvider()
	if provider == nil {
		return nil
	}
	return tracing.NewOptions(otelhttp.WithTracerProvider(provider), otelhttp.WithPropagators(propagation.TraceContext{}))
}
