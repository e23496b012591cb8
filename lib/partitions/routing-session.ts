import { clearTimeout, setTimeout } from 'node:timers';
import type { Delivery as Received } from '../client/delivery.js';
import type { PublishError } from '../client/errors.js';
import { emptyScope } from '../common/async-scope.js';
import { Backoff } from '../common/backoff.js';
import { Fifo } from '../common/fifo.js';
import type { Log } from '../common/log.js';
import { quote } from '../common/text.js';
import { ignore, isPromiseLike, sentence } from '../common/thrown.js';
import { sleep } from '../common/waiting.js';
import type { ConsumedQueue } from '../consuming/consumer/consumed-queue.js';
import { DEFAULT_MAX_DELIVERIES } from '../consuming/consumer/return-policy.js';
import type { ConsumerSession } from '../consuming/consumer/session.js';
import { bareProperties } from '../pipeline/copies.js';
import type { CopyPublisher } from '../publishing/copy-publisher.js';
import { deliveryCountIn } from '../rabbitmq/delivery-count.js';
import { CANCELS_SENT_WITHIN } from '../rabbitmq/quorum-queue.js';
import { partitionOf } from './assignment.js';
import type { KeyReader } from './key-reader.js';
import type { Layout } from './layout.js';
import { PartitionLine, type Move } from './partition-line.js';
import { routedProperties } from './routed-copy.js';

const SLOW_KEY = 5000;

export interface RoutingParts {
  source: ConsumedQueue;
  layout: Layout;
  keys: KeyReader;
  copies: CopyPublisher;
  backoff: readonly number[];
  log: Log;
}

/**
 * Moves what one consumer of the route's queue receives to the partitions, and acks each message when its copy is
 * confirmed. It publishes on the consumer's own channel, so a router that has lost its turn can send nothing more.
 */
export class RoutingSession {
  /** Why a partition does not take messages, or why the next key is not known, while that is so. */
  readonly obstacles = new Map<number | 'key', string>();
  private readonly lines = new Map<number, PartitionLine>();
  private readonly unread = new Fifo<Received>();
  private reading = false;
  private stopped = false;
  private arrived = 0;
  private keyless = 0;

  constructor(
    private readonly session: ConsumerSession,
    private readonly parts: RoutingParts,
  ) {
    const { channel } = session;
    channel.on('close', (error) => parts.copies.noteRefusal(error, channel.connection.login));
    // Nothing is read before the channel confirms.
    this.reading = true;
    channel.enableConfirms().then(this.readOn, ignore);
  }

  get inFlight(): number {
    return [...this.lines.values()].reduce((sum, line) => sum + line.inFlight, 0);
  }

  take(received: Received): void {
    this.unread.push(received);
    if (!this.reading) this.readOn();
  }

  /** Sends no more. The session emits `idle` when the last copy has been answered. */
  stop(): void {
    this.stopped = true;
    for (const line of this.lines.values()) line.stop();
  }

  private readonly readOn = (): void => {
    this.reading = true;
    while (this.unread.length > 0 && !this.stopped && this.session.live) {
      const received = this.unread.shift()!;
      const key = this.keyOf(received);
      if (isPromiseLike(key)) return void this.routeWhenRead(received, key).then(this.readOn);
      this.route(received, key);
    }
    this.reading = false;
  };

  /** Every later message waits meanwhile, since it may have the same key. */
  private async routeWhenRead(received: Received, reading: Promise<string | undefined>): Promise<void> {
    const { source, log } = this.parts;
    const report = (): void => {
      if (!this.session.live) return;
      const why = `a plug or schema before orderBy has not answered for ${SLOW_KEY} ms, so no message reaches a partition`;
      this.obstacles.set('key', why);
      log.trouble(`slow key ${source.name}`, `On ${quote(source.name)}, ${why}.`, 'warn');
    };
    const timer = setTimeout(report, SLOW_KEY).unref();
    const key = await reading;
    clearTimeout(timer);
    this.obstacles.delete('key');
    this.route(received, key);
  }

  private keyOf(received: Received): ReturnType<KeyReader['keyOf']> {
    const { source, keys } = this.parts;
    const { channel, retired } = this.session;
    const returns =
      received.redelivered && source.type === 'quorum'
        ? deliveryCountIn(received.properties.headers, source.release)
        : 0;
    // Reading it may be what crashes routers. In a partition it is found out, and parked.
    const isSuspect =
      this.arrived++ === 0 && returns >= (source.plan.options.maxDeliveries ?? DEFAULT_MAX_DELIVERIES);
    return isSuspect
      ? undefined
      : emptyScope().runInAsyncScope(() => keys.keyOf(received, channel.connection.login, retired));
  }

  private route(received: Received, key: string | undefined): void {
    if (this.stopped || !this.session.live) return;
    const { source, layout, copies } = this.parts;
    const partition = key === undefined ? this.keyless++ % layout.count : partitionOf(key, layout.count);
    const properties = copies.signed(
      received,
      routedProperties(received, source),
      this.session.channel.connection.login,
    );
    (this.lines.get(partition) ?? this.openLine(partition)).add({ received, properties });
  }

  private openLine(partition: number): PartitionLine {
    const { session } = this;
    const queue = this.parts.layout.nameOf(partition);
    const backoff = new Backoff(this.parts.backoff);
    const line = new PartitionLine({
      channel: session.channel,
      write: (move, confirmed) => this.write(queue, move, confirmed),
      moved: ({ received }) => {
        if (this.obstacles.delete(partition)) backoff.succeeded();
        session.answers.add(received.deliveryTag, 'ack');
      },
      refused: async (error, overtaken) => {
        if (!session.channel.isOpen) return;
        this.report(partition, error, overtaken);
        const isGone = error.code === 'UNROUTABLE';
        await sleep(Math.max(backoff.next(), isGone ? CANCELS_SENT_WITHIN : 0), session.retired);
        if (isGone) await this.parts.layout.declare(session.channel.connection, partition).catch(ignore);
      },
    });
    this.lines.set(partition, line);
    return line;
  }

  private write(
    queue: string,
    { received, properties }: Move,
    answered: (error: PublishError | undefined) => void,
  ): void {
    const { body } = received;
    const confirmed = (error: PublishError | undefined): void => {
      answered(error);
      if (this.stopped && this.inFlight === 0) this.session.emit('idle');
    };
    const send = (chosen: Move['properties']): void => {
      const copy = { exchange: '', routingKey: queue, properties: chosen, size: body.length, confirmed };
      this.session.channel.write(copy, body, true);
    };
    try {
      send(properties);
    } catch {
      // Its headers leave no room in a frame for ours.
      send(bareProperties(received));
    }
  }

  private report(partition: number, error: PublishError, overtaken: boolean): void {
    const { layout, log } = this.parts;
    const queue = quote(layout.nameOf(partition));
    this.obstacles.set(partition, `the partition ${queue} does not take messages`);
    log.trouble(
      `route ${queue}`,
      `The partition ${queue} does not take messages, so they wait. ${sentence(error)}`,
    );
    if (!overtaken) return;
    log.error(
      `The partition ${queue} has refused a message and taken a later one, so messages of one key may run out of order. ` +
        'Let no policy limit the length of a partition.',
    );
  }
}
