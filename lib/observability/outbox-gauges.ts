import type { BatchObservableCallback, Meter } from '@opentelemetry/api';
import type { OutboxHealth } from '../database/outbox/outbox.js';

/** Reports the outbox's last count whenever metrics are collected, without querying the database. */
export class OutboxGauges {
  private unregister: (() => void) | undefined;
  private stopped = false;

  constructor(private readonly outbox: { readonly name: string; readonly health: OutboxHealth }) {}

  moveTo(meter: Meter): void {
    if (this.stopped) return;
    this.unregister?.();
    const rows = meter.createObservableGauge('amqp.outbox.messages', {
      description: 'Committed messages that are not sent yet.',
      unit: '{message}',
    });
    const refused = meter.createObservableGauge('amqp.outbox.refused.messages', {
      description: 'Messages in the outbox that the broker has refused.',
      unit: '{message}',
    });
    const age = meter.createObservableGauge('amqp.outbox.oldest.age', {
      description: 'How long the oldest message in the outbox has waited.',
      unit: 's',
    });
    const observe: BatchObservableCallback = (result) => {
      const { name, health } = this.outbox;
      const attributes = { 'db.collection.name': name };
      result.observe(rows, health.rows, attributes);
      result.observe(refused, health.refused, attributes);
      result.observe(age, health.oldestAge / 1000, attributes);
    };
    const gauges = [rows, refused, age];
    meter.addBatchObservableCallback(observe, gauges);
    this.unregister = () => meter.removeBatchObservableCallback(observe, gauges);
  }

  stop(): void {
    this.stopped = true;
    this.unregister?.();
  }
}
