import { clearTimeout, setTimeout } from 'node:timers';
import type { CircuitBreakerOptions } from '../../config/route-options.js';
import { PermanentError } from '../../protocol/errors.js';
import type { Message } from '../../pipeline/message.js';
import type { Layer } from '../../pipeline/plug.js';
import { deliveriesOf } from '../delivery/delivery.js';

/**
 * Counts failures in a row. When there are enough it opens, and after a cooldown lets one message probe.
 * What fails meanwhile is retried without spending an attempt.
 */
export class Breaker {
  state: 'closed' | 'open' | 'probing' = 'closed';
  private failures = 0;
  private timer: NodeJS.Timeout | undefined;
  private stopped = false;

  constructor(
    private readonly options: CircuitBreakerOptions,
    private readonly onChange: (error?: unknown) => void,
  ) {}

  readonly layer: Layer = (next) => async (message) => {
    try {
      await next(message);
    } catch (error) {
      if (!deliveriesOf(message).every((one) => one.message.status === 'park')) this.failed(message, error);
      throw error;
    }
    // A handler that has not run says nothing about the dependency.
    if (deliveriesOf(message).every((one) => one.duplicate || one.metTwin)) return;
    if (message.status === 'retry') this.failed(message, message.error ?? 'The handler asked for a retry.');
    else if (message.status === 'ack') this.succeeded();
  };

  stop(): void {
    this.stopped = true;
    clearTimeout(this.timer);
  }

  private failed(message: Message, error: unknown): void {
    const deliveries = deliveriesOf(message);
    // A handler that was aborted because its channel went says nothing about the dependency.
    if (deliveries[0]!.facts.voided || !this.blames(error)) return;
    for (const { facts } of deliveries) facts.freeRetry ||= this.state !== 'closed';
    if (this.state === 'open' || this.stopped) return;
    this.failures++;
    if (this.state === 'closed' && this.failures < (this.options.failures ?? 5)) return;
    this.timer = setTimeout(() => this.enter('probing'), this.options.cooldown ?? 10_000);
    this.enter('open', error);
  }

  private succeeded(): void {
    this.failures = 0;
    if (this.state === 'probing') this.enter('closed');
  }

  private blames(error: unknown): boolean {
    try {
      return !(error instanceof PermanentError) && (this.options.when?.(error) ?? true);
    } catch {
      return false;
    }
  }

  private enter(state: Breaker['state'], error?: unknown): void {
    this.state = state;
    this.onChange(error);
  }
}
