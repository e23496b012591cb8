import { callSafely, type Emitter } from '../common/emitter.js';
import { ignore } from '../common/thrown.js';
import { deferred } from '../common/waiting.js';
import { ContentAssembler, type AssemblerTarget, type ContentMethod } from '../protocol/content-assembler.js';
import { LimitError, type AmqpError } from '../protocol/errors.js';
import { ReplyCode, type Frame, type HeaderFrame, type MethodFrame } from '../protocol/frames.js';
import type { MethodFields, MethodInput, MethodName } from '../protocol/methods.js';
import { Acks } from './acks.js';
import { CallQueue, type CallDeadline, type CallHooks, type ReplyTo, type SyncMethod } from './call-queue.js';
import type { Confirms } from './confirms.js';
import type { Delivery, ReturnedMessage } from './delivery.js';
import { ChannelError, ClosedError, TimeoutError } from './errors.js';
import type { Wire } from './wire.js';

/** What a channel emits. Under a method's name, such as `basic.deliver`, it emits each one that arrives. */
export type ChannelEvents = { [Name in MethodName]: [fields: MethodFields<Name>] } & {
  /** A mandatory message reached no queue. */
  return: [message: ReturnedMessage];
  /** The broker cancelled a consumer, for example because its queue was deleted. */
  cancel: [consumerTag: string];
  /** Emitted once. There is no error when `close()` on it or its connection was the cause. */
  close: [error: AmqpError | undefined];
};

const RETIRED_CONSUMERS_KEPT = 100;
const GOODBYE = { replyCode: ReplyCode.success, replyText: 'Goodbye' };

export interface ConsumerEntry {
  noAck: boolean;
  onMessage: (delivery: Delivery) => unknown;
  onCancel: (() => unknown) | undefined;
}

/** The protocol state of one channel: what it waits for, and where each incoming frame goes. */
export class ChannelSession implements AssemblerTarget {
  readonly acks: Acks;
  readonly consumers = new Map<string, ConsumerEntry>();
  readonly ended = deferred<AmqpError | undefined>();
  /** Resolves when the broker has let go of it too. That is later than `ended` if it was written off. */
  readonly released = deferred();
  events!: Emitter<ChannelEvents>;
  confirms: Confirms | undefined;
  /** Set from the moment the channel starts closing. */
  closeReason: AmqpError | undefined;
  /** Whether the `basic.get` that is out asked for no ack. */
  gettingWithoutAck = false;
  /** Cancelled consumers that need no acks, oldest first: what still comes for one cannot be given back. */
  private readonly retired = new Map<string, ConsumerEntry>();
  private readonly calls: CallQueue;
  private readonly assembler: ContentAssembler;
  private closeSent = false;
  private hasEnded = false;

  constructor(
    readonly id: number,
    readonly wire: Wire,
    private readonly maxBodySize: number,
    private readonly release: () => void,
    { timeout, excused }: Omit<CallDeadline, 'onMissed'>,
  ) {
    this.acks = new Acks(wire, id);
    this.assembler = new ContentAssembler(this, maxBodySize);
    this.calls = new CallQueue((name, fields) => this.send(name, { ...fields, nowait: false }), {
      timeout,
      excused,
      onMissed: (name) => this.writeOff(name, timeout),
    });
  }

  /** Acks that are still held back go first, so that the broker sees everything in the order it was asked for. */
  send<Name extends MethodName>(name: Name, fields?: MethodInput<Name>): void {
    this.acks.flush();
    this.wire.send(this.id, name, fields);
  }

  call<Name extends SyncMethod>(
    name: Name,
    fields?: MethodInput<Name>,
    hooks?: CallHooks,
  ): Promise<ReplyTo<Name>> {
    return this.closeReason ? Promise.reject(this.closeReason) : this.calls.call(name, fields, hooks);
  }

  async close(): Promise<void> {
    if (!this.closeReason) {
      const hooks = { onSent: () => (this.closeSent = true) };
      this.call('channel.close', GOODBYE, hooks).catch(ignore);
      this.closeReason = new ClosedError('The channel was closed.');
    }
    await this.ended.promise;
  }

  end(error: AmqpError | undefined): void {
    this.release();
    this.released.resolve();
    this.endForUser(error);
  }

  /** A late answer would be taken for that of the next call, so the channel is of no more use. */
  private writeOff(unanswered: SyncMethod, timeout: number): void {
    if (!this.closeSent) this.send('channel.close', GOODBYE);
    this.closeSent = true;
    const why = `The broker did not answer ${unanswered} within the ${timeout} ms of answerTimeout. A quorum queue may have no leader.`;
    this.endForUser(new TimeoutError('ANSWER_TIMEOUT', why));
  }

  private endForUser(error: AmqpError | undefined): void {
    if (this.hasEnded) return;
    this.hasEnded = true;
    this.closeReason = error ?? new ClosedError('The channel was closed.');
    this.acks.forget();
    this.consumers.clear();
    this.retired.clear();
    this.calls.fail(this.closeReason);
    this.confirms?.fail(this.closeReason);
    this.ended.resolve(error);
    this.events.emit('close', error);
  }

  retire(consumerTag: string): void {
    const { consumers, retired } = this;
    const consumer = consumers.get(consumerTag);
    if (!consumer) return;
    consumers.delete(consumerTag);
    retired.delete(consumerTag);
    if (consumer.noAck) retired.set(consumerTag, consumer);
    if (retired.size > RETIRED_CONSUMERS_KEPT) retired.delete(retired.keys().next().value!);
  }

  receive(frame: Frame): void {
    if (this.hasEnded) {
      if (frame.type === 'method' && frame.name.startsWith('channel.close')) this.onMethod(frame);
      return;
    }
    if (frame.type === 'method' && this.events.hasListeners(frame.name)) {
      this.events.emit(frame.name, frame.fields as never);
    }
    this.assembler.push(frame);
  }

  onMethod(frame: MethodFrame): void {
    switch (frame.name) {
      case 'basic.ack':
      case 'basic.nack':
        return this.confirms?.answer(
          frame.fields.deliveryTag,
          frame.fields.multiple,
          frame.name === 'basic.ack',
        );
      case 'basic.cancel':
        return this.cancelledByBroker(frame.fields);
      case 'basic.get-empty':
        return this.calls.answer(frame, null);
      case 'channel.flow':
        return this.send('channel.flow-ok', frame.fields);
      case 'channel.close':
        this.wire.send(this.id, 'channel.close-ok');
        return this.end(new ChannelError(frame.fields.replyCode, frame.fields.replyText));
      case 'channel.close-ok':
        if (this.closeSent) this.end(undefined);
        return;
      default:
        return this.calls.answer(frame);
    }
  }

  onContent(method: ContentMethod, header: HeaderFrame, received: Buffer | undefined): void {
    const { properties } = header;
    const body = received ?? Buffer.alloc(0);
    if (method.name === 'basic.return') {
      const message = { ...method.fields, properties, body };
      this.confirms?.returned(message, header.bodySize);
      return this.events.emit('return', message);
    }
    if (method.name === 'basic.publish') return this.calls.answer(method);
    const { deliveryTag, redelivered, exchange, routingKey } = method.fields;
    const consumerTag = method.name === 'basic.deliver' ? method.fields.consumerTag : undefined;
    const delivery: Delivery = {
      exchange,
      routingKey,
      properties,
      body,
      deliveryTag,
      redelivered,
      consumerTag,
    };
    if (!received || header.tooDeep) this.markOverLimit(delivery, header, !received);
    if (method.name === 'basic.deliver') return this.deliver(delivery);
    if (!this.gettingWithoutAck) this.acks.delivered(deliveryTag);
    delivery.messageCount = method.fields.messageCount;
    this.calls.answer(method, delivery);
  }

  private deliver(delivery: Delivery): void {
    const consumer = this.consumers.get(delivery.consumerTag!) ?? this.retired.get(delivery.consumerTag!);
    if (consumer) {
      if (!consumer.noAck) this.acks.delivered(delivery.deliveryTag);
      this.wire.pacer.delivered(!this.acks.hasAmpleCredit || delivery.properties.replyTo !== undefined);
      // What arrives on a closing channel cannot be settled; the close gives it back.
      if (!this.closeReason || consumer.noAck) callSafely(consumer.onMessage, delivery);
    } else if (this.closeReason || this.acks.isRecovered(delivery.deliveryTag)) {
      this.acks.delivered(delivery.deliveryTag);
    } else {
      // A quorum queue can still deliver after the cancel.
      this.send('basic.nack', { deliveryTag: delivery.deliveryTag, requeue: true });
    }
  }

  private markOverLimit(delivery: Delivery, header: HeaderFrame, bodySkipped: boolean): void {
    delivery.bodySkipped = bodySkipped;
    delivery.error = new LimitError(
      bodySkipped
        ? `The body has ${header.bodySize} bytes, more than the ${this.maxBodySize} of limits.incomingBody.`
        : `The headers are nested deeper than the ${this.wire.tableDepth} levels of limits.tableDepth.`,
    );
  }

  private cancelledByBroker({ consumerTag, nowait }: MethodFields<'basic.cancel'>): void {
    const onCancel = this.consumers.get(consumerTag)?.onCancel;
    this.retire(consumerTag);
    if (!nowait && !this.closeReason) this.send('basic.cancel-ok', { consumerTag });
    if (onCancel) callSafely(onCancel);
    this.events.emit('cancel', consumerTag);
  }
}
