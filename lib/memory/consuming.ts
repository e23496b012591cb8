import type { MethodFields } from '../protocol/methods.js';
import { AckTimer } from './ack-timer.js';
import type { Entry } from './backlog.js';
import type { Subscriber } from './consumers.js';
import type { Outlet, ConnectedClient } from './context.js';
import type { Outcome } from './counting.js';
import type { Declarations } from './declarations.js';
import { consumerRules } from './queue-arguments.js';
import type { Queue } from './queue.js';
import { precondition, Refusal } from './refusal.js';
import { Unacked, type UnackedMessage } from './unacked.js';
import { generateName, REPLY_QUEUE } from './virtual-host.js';

interface Consumer extends Subscriber {
  readonly queue: Queue;
  readonly timeout: number | undefined;
}

/** What a quorum queue takes for a consumer that has no prefetch. */
const QUORUM_PREFETCH = 2000;

/** The consumers and deliveries of one channel. */
export class Consuming {
  readonly unacked = new Unacked();
  /** This channel's consumer of direct replies. */
  replies: { tag: string; address: string } | undefined;
  /** Under a prefetch of the whole channel, the consumer that was served last moves to the end. */
  private readonly consumers = new Map<string, Consumer>();
  private readonly ackTimer = new AckTimer(this.unacked, (overdue) => {
    this.timeOut(overdue);
    this.client.broker.scheduler.settle();
  });
  private lastTag = 0;
  private consumerPrefetch = Infinity;
  private channelPrefetch = Infinity;
  /** Unsettled deliveries to consumers, which is what the channel's prefetch limits. */
  private prefetched = 0;

  constructor(
    private readonly client: ConnectedClient,
    private readonly outlet: Outlet,
    private readonly declarations: Declarations,
    private readonly closeChannel: (refusal: Refusal) => void,
  ) {}

  qos({ prefetchSize, prefetchCount, global }: MethodFields<'basic.qos'>): void {
    if (prefetchSize !== 0) throw new Refusal('notImplemented', `prefetch_size!=0 (${prefetchSize})`);
    const channelWide = global && this.client.broker.settings.release.channelPrefetch;
    if (!channelWide) this.consumerPrefetch = prefetchCount || Infinity;
    // In RabbitMQ, a limit for each consumer also lifts the channel's.
    this.channelPrefetch = (channelWide && prefetchCount) || Infinity;
    this.wake();
  }

  /** Returns the consumer's tag. */
  consume(fields: MethodFields<'basic.consume'>): string {
    const tag = fields.consumerTag || generateName('amq.ctag-');
    if (this.consumers.has(tag) || this.replies?.tag === tag) {
      throw new Refusal('notAllowed', `attempt to reuse consumer tag '${tag}'`);
    }
    if (fields.queue === REPLY_QUEUE) this.consumeReplies(tag, fields.noAck);
    else this.consumeQueue(tag, this.declarations.queue(fields.queue), fields);
    return tag;
  }

  cancel(tag: string, cause: 'cancel' | 'close' = 'cancel'): void {
    if (this.replies?.tag === tag) {
      this.client.host.replyConsumers.delete(this.replies.address);
      this.replies = undefined;
    }
    const consumer = this.consumers.get(tag);
    this.consumers.delete(tag);
    consumer?.queue.unsubscribe(consumer, cause);
  }

  get({ queue: name, noAck }: MethodFields<'basic.get'>): void {
    const queue = this.declarations.queue(name);
    const entry = queue.take();
    if (entry) this.handOver(queue, entry, noAck, undefined);
    else this.outlet.send('basic.get-empty');
  }

  settle(deliveries: readonly UnackedMessage[], outcome: Outcome): void {
    // This comes first, so that the room goes to the queue that has waited longest.
    if (this.channelPrefetch !== Infinity) this.wake();
    for (const { queue, entry, consumer, reclaimed } of deliveries) {
      if (reclaimed) {
        if (consumer) consumer.overdue--;
        queue.wake();
        continue;
      }
      if (consumer) {
        consumer.unacked--;
        this.prefetched--;
      }
      queue.settle(entry, outcome);
    }
  }

  /** Tells the queues that the consumers may have room again. */
  wake(): void {
    for (const { queue } of this.consumers.values()) queue.wake();
  }

  close(): void {
    this.ackTimer.stop();
    if (this.replies) this.cancel(this.replies.tag);
    for (const tag of this.consumers.keys()) this.cancel(tag, 'close');
    this.settle(this.unacked.takeAll(), 'abandon');
  }

  private consumeQueue(tag: string, queue: Queue, fields: MethodFields<'basic.consume'>): void {
    const { noAck, exclusive } = fields;
    const { release } = this.client.broker.settings;
    const { priority, timeout } = consumerRules(queue.label, queue.rules.type, fields.arguments, release);
    if (queue.quorum && this.channelPrefetch !== Infinity) {
      throw new Refusal('notImplemented', `${queue.label} does not support global qos`);
    }
    const prefetch =
      this.consumerPrefetch === Infinity && queue.quorum ? QUORUM_PREFETCH : this.consumerPrefetch;
    const hasRoom = (): boolean =>
      !this.outlet.congested &&
      (noAck || (consumer.unacked < prefetch && this.prefetched < this.channelPrefetch));
    const consumer: Consumer = {
      tag,
      queue,
      priority,
      prefetch,
      exclusive,
      timeout,
      unacked: 0,
      overdue: 0,
      get ready() {
        return hasRoom();
      },
      deliver: (entry) => this.handOver(queue, entry, noAck, consumer),
      onQueueDeleted: () => {
        this.consumers.delete(tag);
        if (this.client.wantsCancel) this.outlet.send('basic.cancel', { consumerTag: tag, nowait: true });
      },
    };
    queue.subscribe(consumer);
    this.consumers.set(tag, consumer);
  }

  private consumeReplies(tag: string, noAck: boolean): void {
    if (this.replies) throw precondition('reply consumer already set');
    if (!noAck) throw precondition('reply consumer cannot acknowledge');
    this.replies = { tag, address: generateName(`${REPLY_QUEUE}.`) };
    this.client.host.replyConsumers.set(
      this.replies.address,
      ({ exchange, routingKey, properties, body }) => {
        const fields = { consumerTag: tag, deliveryTag: ++this.lastTag, exchange, routingKey };
        this.outlet.sendContent('basic.deliver', fields, properties, body);
      },
    );
  }

  /** Closes the channel; or takes the messages back and cancels their consumer, whose tag stays in use. */
  private timeOut(overdue: UnackedMessage[]): void {
    const { client } = this;
    if (!client.broker.settings.release.timeoutCancels) return this.closeAsLate(overdue[0]!.timeout);
    this.settle(overdue, 'timeout');
    for (const delivery of overdue) {
      delivery.reclaimed = true;
      if (delivery.consumer) delivery.consumer.overdue++;
    }
    for (const consumer of new Set(overdue.map((delivery) => delivery.consumer))) {
      const canBeTold = client.wantsCancel && consumer && this.consumers.has(consumer.tag);
      // The channel does not know the queue's timeout.
      if (!canBeTold) return this.closeAsLate(-1);
      this.outlet.send('basic.cancel', { consumerTag: consumer.tag, nowait: true });
    }
  }

  private closeAsLate(timeout: number): void {
    this.closeChannel(
      precondition(
        `delivery acknowledgement on channel ${this.outlet.channel} timed out. Timeout value used: ${timeout} ms. This timeout value can be configured, see consumers doc guide to learn more`,
      ),
    );
  }

  private handOver(queue: Queue, entry: Entry, noAck: boolean, consumer: Consumer | undefined): void {
    const { exchange, routingKey, body } = entry.message;
    const tag = ++this.lastTag;
    const fields = {
      consumerTag: consumer?.tag,
      deliveryTag: tag,
      redelivered: entry.redelivered,
      exchange,
      routingKey,
      messageCount: queue.backlog.length,
    };
    const properties = queue.propertiesOf(entry, !consumer);
    this.outlet.sendContent(consumer ? 'basic.deliver' : 'basic.get-ok', fields, properties, body);
    if (noAck) return queue.settle(entry, 'ack');
    const { release, consumerTimeout } = this.client.broker.settings;
    const timeout =
      release.timeoutCancels && !queue.quorum
        ? Infinity
        : (consumer?.timeout ?? queue.rules.consumerTimeout ?? consumerTimeout);
    const dueAt = this.ackTimer.start(timeout);
    this.unacked.add({ tag, queue, entry, consumer, timeout, dueAt, reclaimed: false });
    if (!consumer) return;
    consumer.unacked++;
    this.prefetched++;
    if (this.channelPrefetch === Infinity) return;
    this.consumers.delete(consumer.tag);
    this.consumers.set(consumer.tag, consumer);
  }
}
