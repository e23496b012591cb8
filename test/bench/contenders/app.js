// Our consumer, with one of the features that real apps turn on.
import { decorateHandle, handlerClass } from '../nest-app.js';
import { FAILING_EVERY, RETRY_DELAY } from '../wire.js';
import { start } from './ours.js';
import { UseGuards, UsePipes } from '@nestjs/common';
import { Subscribe } from '../../../dist/esm/index.js';

async function orderSchema() {
  const { z } = await import('zod');
  const { number, string, boolean } = z;
  return z.object({ id: number(), customer: string(), total: number(), paid: boolean(), note: string() });
}

/** Every span is sampled and every metric is recorded, but nothing is exported. */
async function startOpenTelemetry() {
  const { metrics } = await import('@opentelemetry/api');
  const { MeterProvider, MetricReader } = await import('@opentelemetry/sdk-metrics');
  const { NodeTracerProvider } = await import('@opentelemetry/sdk-trace-node');
  class IdleReader extends MetricReader {
    async onForceFlush() {}
    async onShutdown() {}
  }
  new NodeTracerProvider().register();
  metrics.setGlobalMeterProvider(new MeterProvider({ readers: [new IdleReader()] }));
}

export async function consumer({ url, queue, prefetch, handle, feature }) {
  const route = { prefetch };
  if (feature === 'enhancers') route.schema = await orderSchema();
  if (feature === 'failures') route.retry = { attempts: 2, delay: RETRY_DELAY };
  if (feature === 'telemetry') await startOpenTelemetry();

  const Handler = handlerClass(Subscribe(queue, route), async (order) => {
    await handle(order);
    if (feature === 'failures' && order.id % FAILING_EVERY === 0) throw new Error(`${order.id} is sold out`);
  });
  if (feature === 'enhancers') {
    decorateHandle(Handler, UseGuards({ canActivate: (context) => context.getArgByIndex(0).paid }));
    decorateHandle(
      Handler,
      UsePipes({ transform: (order) => ({ ...order, customer: order.customer.toLowerCase() }) }),
    );
  }
  return start({ url }, [Handler], {
    telemetry: feature === 'telemetry',
    topology: { declareFailureQueues: true },
  });
}
