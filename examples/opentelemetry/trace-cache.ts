import { tracingChannel } from 'node:diagnostics_channel';
import { type Span, SpanKind, SpanStatusCode, type Tracer } from '@opentelemetry/api';
import type { TraceContext } from 'memcached-ring';

type Call = TraceContext & { span?: Span; error?: unknown };

/** Makes a span of each call of every store. The keys are left out, since they may identify users. */
export function traceCache(tracer: Tracer): void {
  tracingChannel<unknown, Call>('memcached-ring:store').subscribe({
    start(call) {
      const attributes = { 'db.system.name': 'memcached', 'db.operation.name': call.operation };
      call.span = tracer.startSpan(`cache ${call.operation}`, { kind: SpanKind.CLIENT, attributes });
    },
    error: (call) => call.span?.setStatus({ code: SpanStatusCode.ERROR, message: String(call.error) }),
    asyncEnd: (call) => call.span?.end(),
    end() {},
    asyncStart() {},
  });
}
