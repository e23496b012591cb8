import { clearTimeout, setTimeout } from 'node:timers';
import type { CircuitBreakerOptions } from '../../config/route-options.js';
import { PermanentError } from '../../protocol/errors.js';
import type { Message } from '../../pipeline/message.js';
import type { Layer } from '../../pipeline/plug.js';
import { deliveriesOf } from '../delivery/delivery.js';
import { ProbeRotation } from './probe-rotation.js';

const DEFAULT_COOLDOWN = 10_000;
const LONGEST_HEAD_START = 1000;

/**
 * Counts failures in a row. When there are enough it opens, and after a cooldown lets one message probe.
 * What fails meanwhile is retried without spending an attempt.
 */
export class Breaker {
  state: 'closed' | 'open' | 'probing' = 'closed';
  readonly rotation: ProbeRotation;
  private readonly cooldown: number;
  private failures = 0;
  private timer: NodeJS.Timeout | undefined;
  private stopped = false;

  constructor(
    private readonly options: CircuitBreakerOptions,
    /** The longest that a message can wait for its batch. */
    batchWait: number,
    private readonly onChange: (error?: unknown) => void,
  ) {
    this.cooldown = options.cooldown ?? DEFAULT_COOLDOWN;
    this.rotation = new ProbeRotation(Math.min(this.cooldown, LONGEST_HEAD_START) + batchWait);
  }

  readonly layer: Layer = (next) => async (message) => {
    if (this.state === 'probing') this.rotation.probeBegan();
    try {
      await next(message);
      this.returned(message);
    } catch (error) {
      if (!deliveriesOf(message).every((one) => one.message.status === 'park')) this.failed(message, error);
      throw error;
    } finally {
      if (this.state === 'probing') this.rotation.awaitProbe();
    }
  };

  stop(): void {
    this.stopped = true;
    clearTimeout(this.timer);
    this.rotation.reset();
  }

  private returned(message: Message): void {
    // A handler that has not run says nothing about the dependency.
    if (deliveriesOf(message).every((one) => one.duplicate || one.metTwin)) return;
    if (message.status === 'retry') this.failed(message, message.error ?? 'The handler asked for a retry.');
    else if (message.status === 'ack') this.succeeded();
  }

  private failed(message: Message, error: unknown): void {
    const deliveries = deliveriesOf(message);
    // A handler that was aborted because its channel went says nothing about the dependency.
    if (deliveries[0]!.facts.voided || !this.blames(error)) return;
    for (const { facts } of deliveries) facts.freeRetry ||= this.state !== 'closed';
    if (this.state === 'open' || this.stopped) return;
    if (this.state === 'probing') this.rotation.probeFailed(deliveries);
    this.failures++;
    if (this.state === 'closed' && this.failures < (this.options.failures ?? 5)) return;
    this.timer = setTimeout(() => this.enter('probing'), this.cooldown);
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
    if (state === 'probing') this.rotation.awaitProbe();
    if (state === 'closed') this.rotation.reset();
    this.onChange(error);
  }
}
