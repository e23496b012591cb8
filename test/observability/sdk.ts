import { afterEach, beforeEach } from '@jest/globals';
import { context, metrics, propagation, trace } from '@opentelemetry/api';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node';
import { until } from '../support/index.js';

class OnDemandReader extends MetricReader {
  protected async onForceFlush() {}
  protected async onShutdown() {}
}

/** Gives each test the real SDK, which keeps what it records in memory. */
export function useSdk() {
  let exporter, reader;
  const sdk = {
    start() {
      exporter = new InMemorySpanExporter();
      reader = new OnDemandReader();
      new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
      metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }));
    },
    stop() {
      for (const api of [trace, context, propagation, metrics]) api.disable();
    },
    finished: () => exporter.getFinishedSpans(),
    /** Waits for `count` spans of this name, and resolves with all of them. */
    async spans(name, count = 1) {
      const named = () => sdk.finished().filter((span) => span.name === name);
      const wanted = () => `${count} of "${name}" among ${sdk.finished().map((span) => span.name)}`;
      await until(() => named().length >= count, wanted);
      return named();
    },
    async metric(name) {
      const { scopeMetrics } = (await reader.collect()).resourceMetrics;
      return scopeMetrics
        .flatMap((scope) => scope.metrics)
        .find(({ descriptor }) => descriptor.name === name);
    },
    /** Each series of a counter or a histogram: its attributes, and how often it was recorded. */
    async counts(name) {
      const points = (await sdk.metric(name))?.dataPoints ?? [];
      return points.map(({ attributes, value }) => ({ ...attributes, count: value.count ?? value }));
    },
    /** Runs `work` in a span of the app's own. */
    inSpan: (name, work = () => {}) =>
      trace.getTracer('app').startActiveSpan(name, async (span) => {
        try {
          return await work();
        } finally {
          span.end();
        }
      }),
  };
  beforeEach(sdk.start);
  afterEach(sdk.stop);
  return sdk;
}

export const idOf = (span) => span.spanContext().spanId;
export const traceOf = (span) => span.spanContext().traceId;
export const parentOf = (span) => span.parentSpanContext?.spanId;
export const linksOf = (span) => span.links.map((link) => link.context.spanId);
