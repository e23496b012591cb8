import { metrics, type Counter, type Histogram, type Meter, type MeterProvider } from '@opentelemetry/api';

/** The instrumentation scope of spans and metrics. */
export const SCOPE = 'nestjs-amqp-broker';

const BUCKETS = [0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10];

export type Instruments = Record<
  'sent' | 'consumed' | 'retried' | 'parked' | 'duplicates' | 'expired',
  Counter
> &
  Record<'operationDuration' | 'processDuration', Histogram>;

/**
 * Unlike a tracer, a meter that was made before the SDK started never records anything. Such a meter is therefore made
 * again.
 */
export function currentInstruments(onMeter: (meter: Meter) => void): () => Instruments {
  let known: { provider: MeterProvider; instruments: Instruments } | undefined;
  return () => {
    const provider = metrics.getMeterProvider();
    if (known?.provider === provider) return known.instruments;
    const meter = provider.getMeter(SCOPE);
    known = { provider, instruments: createInstruments(meter) };
    onMeter(meter);
    return known.instruments;
  };
}

function createInstruments(meter: Meter): Instruments {
  const counter = (name: string, description: string): Counter =>
    meter.createCounter(name, { description, unit: '{message}' });
  const histogram = (name: string, description: string): Histogram =>
    meter.createHistogram(name, { description, unit: 's', advice: { explicitBucketBoundaries: BUCKETS } });
  return {
    sent: counter('messaging.client.sent.messages', 'Messages that were sent, or failed on their way.'),
    consumed: counter('messaging.client.consumed.messages', 'Deliveries that reached the app.'),
    retried: counter('amqp.retried.messages', 'Messages that were put in a retry queue.'),
    parked: counter('amqp.parked.messages', 'Messages that were put in an error queue.'),
    duplicates: counter('amqp.duplicate.messages', 'Messages that were skipped as duplicates.'),
    expired: counter('amqp.expired.messages', 'Messages whose expiration passed before they could run.'),
    operationDuration: histogram(
      'messaging.client.operation.duration',
      'The time of a publish or a request.',
    ),
    processDuration: histogram('messaging.process.duration', 'The time of a delivery in its pipeline.'),
  };
}
