import { clearInterval, setInterval } from 'node:timers';
import type { Delivery as Received } from '../client/delivery.js';
import { TimeoutError, type PublishError } from '../client/errors.js';
import { Backoff } from '../common/backoff.js';
import { quote } from '../common/text.js';
import { ignore, sentence } from '../common/thrown.js';
import { sleep } from '../common/waiting.js';
import type { ConsumerSession } from '../consuming/consumer/session.js';
import { bareProperties } from '../pipeline/copies.js';
import type { CopyPublisher } from '../publishing/copy-publisher.js';
import { CANCELS_SENT_WITHIN } from '../rabbitmq/quorum-queue.js';
import { partitionOf } from './assignment.js';
import { KeyLine, type Keyed, type KeyLineParts } from './key-line.js';
import type { Layout } from './layout.js';
import { PartitionLine, type Move } from './partition-line.js';
import { routedProperties } from './routed-copy.js';

const CHECK_INTERVAL = 1000;
/** A partition that has confirmed nothing for this long is named in the log and in health. */
const SLOW_CONFIRM = 5000;

export interface RoutingParts extends KeyLineParts {
  layout: Layout;
  copies: CopyPublisher;
  backoff: readonly number[];
}

/**
 * Moves what one consumer of the route's queue receives to the partitions, and acks each message when its copy is
 * confirmed. Copies are published on the consumer's own channel, so a router can send nothing more once that channel
 * has closed and another router has taken over.
 */
export class RoutingSession {
  /** Why a partition does not take messages, while that is so. */
  private readonly obstacles = new Map<number, string>();
  private readonly lines = new Map<number, PartitionLine>();
  private readonly keyLine: KeyLine;
  private stopped = false;
  private keyless = 0;

  constructor(
    private readonly session: ConsumerSession,
    private readonly parts: RoutingParts,
  ) {
    const { channel } = session;
    const checking = setInterval(() => this.checkConfirms(), CHECK_INTERVAL).unref();
    this.keyLine = new KeyLine(session, parts, (received, keyed) => this.route(received, keyed));
    void channel.closed.then(() => clearInterval(checking));
    channel.on('close', (error) => parts.copies.noteRefusal(error, channel.connection.login));
    channel.enableConfirms().then(() => this.keyLine.start(), ignore);
  }

  get inFlight(): number {
    return [...this.lines.values()].reduce((sum, line) => sum + line.inFlight, 0);
  }

  get obstacle(): string | undefined {
    return this.keyLine.obstacle ?? this.obstacles.values().next().value;
  }

  take(received: Received): void {
    this.keyLine.add(received);
  }

  /** Sends no more. The session emits `idle` when the last copy has been answered. */
  stop(): void {
    this.stopped = true;
    this.keyLine.stop();
    for (const line of this.lines.values()) line.stop();
  }

  /** To be awaited after `stop`, before the connection is closed. */
  removeMark(): Promise<void> {
    return this.keyLine.endTrial();
  }

  private route(received: Received, keyed: Keyed): void {
    const { key, onMoved } = keyed;
    const { source, layout, copies } = this.parts;
    const partition = key === undefined ? this.keyless++ % layout.count : partitionOf(key, layout.count);
    const properties = copies.signed(
      received,
      routedProperties(received, source, keyed),
      this.session.channel.connection.login,
    );
    (this.lines.get(partition) ?? this.openLine(partition)).add({ received, properties, onMoved });
  }

  /** RabbitMQ can lose track of a copy when a partition's leader changes. Only a new channel then helps. */
  private checkConfirms(): void {
    const { layout, log } = this.parts;
    const { blocked, answerTimeout } = this.session.channel.connection;
    // An alarm is reported elsewhere, and a new channel would be blocked as well.
    if (blocked !== undefined) return;
    for (const [partition, line] of this.lines) {
      const silence = line.countSilence() * CHECK_INTERVAL;
      if (silence < Math.min(SLOW_CONFIRM, answerTimeout)) continue;
      const why = `the partition ${quote(layout.nameOf(partition))} does not confirm messages`;
      this.obstacles.set(partition, why);
      log.trouble(why, `The router waits, since ${why}.`);
      if (silence >= answerTimeout && layout.harmOfGivingBack === undefined)
        this.session.abandon(new TimeoutError('CONFIRM_TIMEOUT', `The router starts again, since ${why}.`));
    }
  }

  private openLine(partition: number): PartitionLine {
    const { session } = this;
    const queue = this.parts.layout.nameOf(partition);
    const backoff = new Backoff(this.parts.backoff);
    const line = new PartitionLine({
      channel: session.channel,
      write: (move, confirmed) => this.write(queue, move, confirmed),
      moved: ({ received, onMoved }) => {
        if (this.obstacles.delete(partition)) backoff.succeeded();
        session.answers.add(received.deliveryTag, 'ack');
        onMoved?.();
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
