import { performance } from 'node:perf_hooks';
import { setImmediate, setTimeout } from 'node:timers';
import type { BrokerEvent } from '../broker/events.js';
import { quote } from '../common/text.js';
import { reasonOf } from '../common/thrown.js';
import { within } from '../common/waiting.js';
import type { Relay } from '../database/outbox/relay.js';
import type { MemoryBroker } from '../memory/memory-broker.js';
import { describeMessage } from '../pipeline/describe-message.js';
import { AmqpError } from '../protocol/errors.js';
import type { WatchedBroker } from './watched-broker.js';

/** A client writes one iteration of the event loop after it was told to, so a single quiet iteration proves nothing. */
const QUIET_ITERATIONS = 3;
/**
 * After this many quiet iterations, the wait is for the app's own timers or I/O, which spinning would only slow down.
 */
const EAGER_ITERATIONS = 20;
const REMEMBERED_EVENTS = 15;
const OUTBOX_BUSY = 'the outbox is still being sent';

/** Waits on the apps and their broker, and explains a wait that fails. Fake timers do not reach it. */
export class Waiter {
  private readonly history: string[] = [];

  constructor(
    private readonly memory: MemoryBroker,
    private readonly brokers: readonly WatchedBroker[],
    private readonly timeout: number,
  ) {}

  remember(event: BrokerEvent): void {
    this.history.push(describeEvent(event));
    if (this.history.length > REMEMBERED_EVENTS) this.history.shift();
  }

  async idle(what: string): Promise<void> {
    const deadline = performance.now() + this.timeout;
    for (;;) {
      const relayed = this.relayed;
      let calm = 0;
      await this.until(what, () => {
        calm = this.activity().length === 0 ? calm + 1 : 0;
        return calm >= QUIET_ITERATIONS;
      });
      await this.flushOutboxes(what);
      // What a relay has sent meanwhile may have started more handlers.
      if (this.relayed === relayed) return;
      if (performance.now() > deadline) throw this.failure(what, OUTBOX_BUSY);
    }
  }

  /** Resolves when every committed message has been sent, or refused. */
  async flushOutboxes(what: string): Promise<void> {
    if (this.relays.length === 0) return;
    await within<unknown>(this.timeout, Promise.all(this.relays.map((relay) => relay.flush())), () => {
      throw this.failure(what, OUTBOX_BUSY);
    });
  }

  /** `what` is the subject of "… within 4000 ms". */
  async until(what: string, done: () => boolean): Promise<void> {
    const deadline = performance.now() + this.timeout;
    let quiet = 0;
    let overtime = 0;
    while (!done()) {
      // A machine that stalled must not fail a wait that only needs a few more iterations.
      if (performance.now() > deadline) overtime++;
      if (overtime > EAGER_ITERATIONS) throw this.failure(what);
      quiet = this.memory.quiet ? quiet + 1 : 0;
      if (quiet > QUIET_ITERATIONS) for (const broker of this.brokers) broker.hurry();
      await new Promise((next) => (quiet > EAGER_ITERATIONS ? setTimeout(next, 1) : setImmediate(next)));
    }
  }

  private get relays(): Relay[] {
    return this.brokers.flatMap(({ runtime }) => (runtime.connecting && runtime.database?.relay) || []);
  }

  private get relayed(): number {
    return this.relays.reduce((sum, { sent }) => sum + sent, 0);
  }

  private activity(): string[] {
    const { memory } = this;
    const lines = this.brokers.flatMap((broker) => broker.activity());
    if (lines.length > 0) return lines;
    if (!memory.quiet || (memory.nextDeadline() ?? Infinity) <= memory.now())
      return ['frames are on their way'];
    const held = this.brokers
      .flatMap(({ runtime }) => runtime.subscriptions.all)
      .filter((one) => one.held > 0);
    return memory
      .queues()
      .filter(
        ({ name, unacked }) =>
          unacked > 0 && !held.some(({ queue }) => queue === name || name.startsWith(`${queue}.partition.`)),
      )
      .map(({ name, unacked }) => `a client holds ${unacked} message(s) from ${quote(name)}`);
  }

  private failure(what: string, ...known: string[]): AmqpError {
    const waiting = this.memory
      .queues()
      .filter(({ ready }) => ready > 0)
      .map(
        ({ name, ready, consumers }) => `${ready} in ${quote(name)}, with ${consumers.length} consumer(s)`,
      );
    const sections = [
      section('Still going on', [...known, ...this.activity()]),
      section('Waiting in queues', waiting),
      section('Latest events', this.history),
    ];
    return new AmqpError(
      'WAIT_TIMEOUT',
      `${what} within ${this.timeout} ms. If it is only slow, raise the kit's timeout.\n${sections.join('\n')}`,
    );
  }
}

function section(title: string, lines: readonly string[]): string {
  return lines.length === 0 ? `${title}: nothing.` : [`${title}:`, ...lines].join('\n- ');
}

function describeEvent(event: BrokerEvent): string {
  const error = 'error' in event && event.error !== undefined ? ` (${reasonOf(event.error)})` : '';
  if ('message' in event) {
    const verb = event.type === 'settled' ? `settled with ${event.message.status}` : event.type;
    return `${describeMessage(event.message)} was ${verb}${error}`;
  }
  if ('queue' in event) return `${quote(event.queue)}: ${event.type}${error}`;
  if ('connection' in event) return `${event.connection}: ${event.type}${error}`;
  return 'routingKey' in event ? `${quote(event.routingKey)}: ${event.type}` : `${event.type}${error}`;
}
