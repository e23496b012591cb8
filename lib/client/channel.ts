import { randomUUID } from 'node:crypto';
import { types } from 'node:util';
import { callSafely, Emitter } from '../common/emitter.js';
import { quote } from '../common/text.js';
import { deferred } from '../common/waiting.js';
import { AmqpError, EncodeError } from '../protocol/errors.js';
import { copyExact, isTable, type FieldTable } from '../protocol/field.js';
import { bodySize, type Body } from '../protocol/frame-writer.js';
import { toExpiration, type Properties } from '../protocol/properties.js';
import type { Settlement } from './acks.js';
import type {
  ChannelPublishOptions,
  ConsumeOptions,
  DeclareExchangeOptions,
  DeclareQueueOptions,
  QueueInfo,
} from './channel-options.js';
import type { ChannelEvents, ChannelSession } from './channel-session.js';
import { Confirms, type Unconfirmed } from './confirms.js';
import type { Connection } from './connection.js';
import type { Delivery } from './delivery.js';
import type { PublishError } from './errors.js';

/**
 * One AMQP channel. Calls that wait for the broker may overlap: they are sent one after the other.
 * When the broker refuses one it closes the channel, and that call and all later ones reject with `ChannelError`.
 */
export class Channel extends Emitter<ChannelEvents> {
  /** The channel's number on its connection. */
  readonly id: number;
  /** Resolves when the channel has ended, with the error unless it was closed on purpose. Never rejects. */
  readonly closed: Promise<AmqpError | undefined>;
  /** The connection it belongs to. */
  readonly connection: Connection;
  // Truly private, so that logging a channel cannot print the socket and its TLS key.
  readonly #session: ChannelSession;
  private drained: Promise<void> | undefined;

  /** @internal */
  constructor(connection: Connection, session: ChannelSession) {
    super();
    this.connection = connection;
    this.#session = session;
    this.id = session.id;
    this.closed = session.ended.promise;
    session.events = this;
  }

  /** False from the moment it starts closing. */
  get isOpen(): boolean {
    return !this.#session.closeReason;
  }

  /** @internal Resolves when the broker has closed it too. */
  get released(): Promise<void> {
    return this.#session.released.promise;
  }

  /** The sequence number that the next publish gets, or 0 outside confirm mode. */
  get nextSequence(): number {
    return this.#session.confirms?.nextSequence ?? 0;
  }

  /** Closes the channel; the broker requeues what it has not acknowledged. Never rejects. */
  close(): Promise<void> {
    return this.#session.close();
  }

  /** Creates an exchange, or checks that an equal one exists. */
  async declareExchange(
    exchange: string,
    type = 'direct',
    options: DeclareExchangeOptions = {},
  ): Promise<void> {
    await this.#session.call('exchange.declare', {
      ...options,
      exchange,
      type,
      durable: options.durable ?? true,
    });
  }

  /** Deletes an exchange and its bindings. */
  async deleteExchange(exchange: string, { ifUnused }: { ifUnused?: boolean } = {}): Promise<void> {
    await this.#session.call('exchange.delete', { exchange, ifUnused });
  }

  /** Routes messages from the exchange `source` on to the exchange `destination`. */
  async bindExchange(destination: string, source: string, routingKey = '', args?: FieldTable): Promise<void> {
    await this.#session.call('exchange.bind', { destination, source, routingKey, arguments: args });
  }

  /** Undoes `bindExchange`. */
  async unbindExchange(
    destination: string,
    source: string,
    routingKey = '',
    args?: FieldTable,
  ): Promise<void> {
    await this.#session.call('exchange.unbind', { destination, source, routingKey, arguments: args });
  }

  /** Creates a queue, or checks that an equal one exists. The broker names a queue whose name is empty. */
  declareQueue(queue = '', options: DeclareQueueOptions = {}): Promise<QueueInfo> {
    return this.#session.call('queue.declare', {
      ...options,
      queue,
      durable: options.durable ?? !options.exclusive,
    });
  }

  /** Deletes a queue, and resolves with the number of messages it held. */
  async deleteQueue(queue: string, options: { ifUnused?: boolean; ifEmpty?: boolean } = {}): Promise<number> {
    return (await this.#session.call('queue.delete', { ...options, queue })).messageCount;
  }

  /** Drops a queue's ready messages, and resolves with their number. */
  async purgeQueue(queue: string): Promise<number> {
    return (await this.#session.call('queue.purge', { queue })).messageCount;
  }

  /** Routes messages from an exchange to a queue. */
  async bindQueue(queue: string, exchange: string, routingKey = '', args?: FieldTable): Promise<void> {
    await this.#session.call('queue.bind', { queue, exchange, routingKey, arguments: args });
  }

  /** Undoes `bindQueue`. */
  async unbindQueue(queue: string, exchange: string, routingKey = '', args?: FieldTable): Promise<void> {
    await this.#session.call('queue.unbind', { queue, exchange, routingKey, arguments: args });
  }

  /**
   * Publishes. In confirm mode it resolves when the broker has the message, and rejects with `PublishError`
   * if it was sent in vain. Outside it, it resolves as soon as there is room for more, which proves nothing.
   */
  async publish(
    exchange: string,
    routingKey: string,
    body: Body,
    options?: ChannelPublishOptions,
  ): Promise<void> {
    if (!this.#session.confirms) {
      this.send(exchange, routingKey, body, options);
      return this.connection.congested ? this.whenDrained() : undefined;
    }
    return new Promise((resolve, reject) => {
      this.send(exchange, routingKey, body, options, (error) => (error ? reject(error) : resolve()));
    });
  }

  /** Like `publish`, without a promise. `onConfirm` is called only in confirm mode. Throws if nothing was sent. */
  send(
    exchange: string,
    routingKey: string,
    body: Body,
    options: ChannelPublishOptions = {},
    onConfirm?: (error: PublishError | undefined) => void,
  ): void {
    if (typeof body !== 'string' && !types.isUint8Array(body)) {
      throw new EncodeError('A body must be a string, Buffer or Uint8Array. Serialize it first.');
    }
    const properties = copyExact(options) as Properties;
    if (isTable(options.headers)) properties.headers = copyExact(options.headers);
    if (options.expiration != null) properties.expiration = toExpiration(options.expiration);
    if (options.persistent !== undefined) properties.deliveryMode ??= options.persistent ? 2 : 1;
    const confirmed = (error: PublishError | undefined): void => onConfirm && callSafely(onConfirm, error);
    this.write(
      { exchange: exchange ?? '', routingKey: routingKey ?? '', properties, size: bodySize(body), confirmed },
      body,
      options.mandatory,
    );
  }

  /** @internal `send` for a caller that keeps its own record of the publish. */
  write(publish: Unconfirmed, body: Body, mandatory = false): void {
    const session = this.#session;
    if (session.closeReason) throw session.closeReason;
    const { exchange, routingKey, properties, size } = publish;
    session.acks.flush();
    session.wire.writer.content(
      this.id,
      'basic.publish',
      { exchange, routingKey, mandatory },
      properties,
      body,
      size,
    );
    session.confirms?.add(publish, body, mandatory);
    session.wire.written();
  }

  /** Has the broker confirm every later publish. */
  async enableConfirms(): Promise<void> {
    const session = this.#session;
    await session.call('confirm.select', {}, { onSent: () => (session.confirms ??= new Confirms()) });
  }

  /** Resolves when all publishes so far are confirmed. Rejects if one has failed since the last wait. */
  async waitForConfirms(timeout = 30_000): Promise<void> {
    const { confirms } = this.#session;
    if (!confirms)
      throw new AmqpError('NOT_CONFIRMING', 'Call enableConfirms() before publishing and waiting.');
    await confirms.all(timeout);
  }

  /** Limits the unacknowledged messages of each consumer started afterwards, or with `global` of the channel. */
  async qos(prefetchCount: number, { global }: { global?: boolean } = {}): Promise<void> {
    await this.#session.call('basic.qos', { prefetchCount, global });
  }

  /** @internal Lets acks wait a few milliseconds for others, while fewer than `slack` deliveries are outstanding. */
  gatherAcks(slack: number): void {
    this.#session.acks.slack = slack;
  }

  /** @internal Writes the acks that wait, and returns how many acks, nacks and rejects it has written in all. */
  flushAnswers(): number {
    this.#session.acks.flush();
    return this.#session.acks.sent;
  }

  /** Takes one message, or resolves with `null` if the queue is empty. */
  get(queue: string, { noAck = false }: { noAck?: boolean } = {}): Promise<Delivery | null> {
    const onSent = (): boolean => (this.#session.gettingWithoutAck = noAck);
    return this.#session.call(
      'basic.get',
      { queue, noAck },
      { onSent },
    ) as Promise<unknown> as Promise<Delivery | null>;
  }

  /** Starts a consumer and resolves with its tag. What `onMessage` throws becomes a process warning. */
  async consume(
    queue: string,
    onMessage: (delivery: Delivery) => unknown,
    options: ConsumeOptions = {},
  ): Promise<string> {
    const session = this.#session;
    const { noAck = false, onCancel } = options;
    const consumerTag = options.consumerTag || randomUUID();
    if (session.consumers.has(consumerTag)) {
      throw new AmqpError(
        'DUPLICATE_CONSUMER',
        `The consumer tag ${quote(consumerTag)} is in use on this channel.`,
      );
    }
    session.consumers.set(consumerTag, { noAck, onMessage, onCancel });
    try {
      await session.call('basic.consume', { ...options, queue, consumerTag });
    } catch (error) {
      session.consumers.delete(consumerTag);
      throw error;
    }
    return consumerTag;
  }

  /** Stops a consumer, also one whose `consume` is still under way. Messages may arrive until it resolves. */
  async cancel(consumerTag: string): Promise<void> {
    const onReply = (): void => this.#session.retire(consumerTag);
    await this.#session.call('basic.cancel', { consumerTag }, { onReply });
  }

  /**
   * Acknowledges a delivery, or with `multiple` all up to it. Like `nack` and `reject`, it returns false
   * when the channel has closed or `recover` gave the message back: the broker delivers it again.
   */
  ack(deliveryTag: number, options?: { multiple?: boolean }): boolean {
    if (!this.canSettle(deliveryTag)) return false;
    this.#session.acks.ack(deliveryTag, options?.multiple ?? false);
    return true;
  }

  /** Gives a delivery back, or with `requeue: false` drops or dead-letters it. */
  nack(
    deliveryTag: number,
    { multiple = false, requeue = true }: { multiple?: boolean; requeue?: boolean } = {},
  ): boolean {
    return this.refuse('basic.nack', { deliveryTag, multiple, requeue });
  }

  /** Like `nack` for one delivery. On RabbitMQ 4.3 only this counts towards a delivery limit. */
  reject(deliveryTag: number, { requeue = true }: { requeue?: boolean } = {}): boolean {
    return this.refuse('basic.reject', { deliveryTag, multiple: false, requeue });
  }

  /** Requeues everything that this channel has not acknowledged. */
  async recover(): Promise<void> {
    await this.#session.call('basic.recover', { requeue: true }, this.#session.acks.recoverHooks);
  }

  /** From now on, publishes and acks take effect at `commit`. Excludes confirm mode. */
  async enableTransactions(): Promise<void> {
    await this.#session.call('tx.select', {}, { onSent: () => this.#session.acks.enterTransactions() });
  }

  /** Carries out the publishes and acks since the last commit or rollback. */
  async commit(): Promise<void> {
    await this.#session.call('tx.commit');
  }

  /** Discards the publishes and acks since the last commit or rollback. */
  async rollback(): Promise<void> {
    await this.#session.call('tx.rollback');
  }

  private refuse(method: 'basic.nack' | 'basic.reject', fields: Settlement): boolean {
    if (!this.canSettle(fields.deliveryTag)) return false;
    this.#session.acks.settleNow(method, fields);
    return true;
  }

  private canSettle(deliveryTag: number): boolean {
    return this.isOpen && !this.#session.acks.isRecovered(deliveryTag);
  }

  private whenDrained(): Promise<void> {
    return (this.drained ??= (async () => {
      const room = deferred();
      const listeners = [
        this.connection.on('drain', room.resolve),
        this.on('close', () => room.reject(this.#session.closeReason)),
      ];
      await room.promise.finally(() => {
        this.drained = undefined;
        for (const remove of listeners) remove();
      });
    })());
  }
}
