import { ContentAssembler, type AssemblerTarget, type ContentMethod } from '../protocol/content-assembler.js';
import type { Frame, HeaderFrame, MethodFrame } from '../protocol/frames.js';
import { METHOD_BY_NAME, type MethodName } from '../protocol/methods.js';
import { Consuming } from './consuming.js';
import type { Outlet, ConnectedClient } from './context.js';
import type { Outcome } from './counting.js';
import { Declarations } from './declarations.js';
import type { StoredMessage } from './message.js';
import { Publishing } from './publishing.js';
import type { Queue } from './queue.js';
import { precondition, Refusal } from './refusal.js';
import type { UnackedMessage } from './unacked.js';

interface Transaction {
  readonly publishes: [message: StoredMessage, mandatory: boolean, targets: Queue[]][];
  readonly settlements: [deliveries: UnackedMessage[], outcome: Outcome][];
}

/** The fields of the `close` method that reports a refusal of the method `cause`. */
export function closeFields({ replyCode, message }: Refusal, cause?: MethodName) {
  const spec = cause && METHOD_BY_NAME.get(cause);
  return { replyCode, replyText: message, classId: spec?.classId, methodId: spec?.methodId };
}

/** The broker's side of a channel. */
export class BrokerChannel implements AssemblerTarget {
  readonly consuming: Consuming;
  readonly publishing: Publishing;
  private readonly declarations: Declarations;
  private readonly assembler: ContentAssembler;
  private transaction: Transaction | undefined;
  /** The broker has sent `channel.close`, and ignores everything until the client answers. */
  private closing = false;

  constructor(
    private readonly client: ConnectedClient,
    private readonly outlet: Outlet,
    private readonly onClosed: () => void,
  ) {
    this.declarations = new Declarations(client);
    this.consuming = new Consuming(client, outlet, this.declarations, (refusal) => this.refuse(refusal));
    this.publishing = new Publishing(client, outlet);
    this.assembler = new ContentAssembler(this, client.broker.settings.maxMessageSize);
  }

  /** Throws what must close the whole connection. */
  receive(frame: Frame): void {
    const name = frame.type === 'method' ? frame.name : 'basic.publish';
    if (this.closing) {
      if (name === 'channel.close') this.outlet.send('channel.close-ok');
      if (name === 'channel.close-ok') this.onClosed();
      return;
    }
    try {
      this.assembler.push(frame);
    } catch (error) {
      if (!(error instanceof Refusal) || error.closesConnection) throw error;
      this.refuse(error, name);
    }
  }

  /** Gives back everything that the channel holds. */
  release(): void {
    this.publishing.sendConfirms();
    if (this.transaction) this.rollback();
    this.consuming.close();
  }

  onContent(method: ContentMethod, header: HeaderFrame, body: Buffer | undefined): void {
    if (method.name !== 'basic.publish') throw unexpected(method);
    const message = this.publishing.accept(method.fields, header, body, this.consuming.replies?.address);
    const targets = this.client.host.route(message);
    if (this.transaction) this.transaction.publishes.push([message, method.fields.mandatory, targets]);
    else this.publishing.publish(message, method.fields.mandatory, targets);
  }

  onMethod(method: MethodFrame): void {
    this.publishing.sendConfirms();
    const result = this.execute(method) ?? {};
    const reply = `${method.name}-ok` as MethodName;
    const wanted = method.name !== 'basic.get' && !('nowait' in method.fields && method.fields.nowait);
    if (wanted && METHOD_BY_NAME.has(reply)) this.outlet.send(reply, result);
  }

  private refuse(refusal: Refusal, cause?: MethodName): void {
    this.release();
    this.closing = true;
    this.outlet.send('channel.close', closeFields(refusal, cause));
  }

  /** Returns the fields of the reply, if the reply has any. */
  private execute(method: MethodFrame): object | void {
    const { consuming } = this;
    const { name, fields } = method;
    switch (name) {
      case 'basic.ack':
        return this.settle(fields.deliveryTag, fields.multiple, 'ack');
      case 'basic.nack':
        return this.settle(fields.deliveryTag, fields.multiple, fields.requeue ? 'nack' : 'nack-discard');
      case 'basic.reject':
        return this.settle(fields.deliveryTag, false, fields.requeue ? 'reject' : 'reject-discard');
      case 'basic.recover':
      case 'basic.recover-async':
        if (!fields.requeue) throw new Refusal('notImplemented', 'requeue=false');
        return consuming.settle(consuming.unacked.takeAll(), 'nack');
      case 'basic.get':
        return consuming.get(fields);
      case 'basic.qos':
        return consuming.qos(fields);
      case 'basic.consume':
        return { consumerTag: consuming.consume(fields) };
      case 'basic.cancel':
        consuming.cancel(fields.consumerTag);
        return fields;
      case 'exchange.declare':
      case 'exchange.delete':
      case 'exchange.bind':
      case 'exchange.unbind':
      case 'queue.declare':
      case 'queue.delete':
      case 'queue.bind':
      case 'queue.unbind':
      case 'queue.purge':
        return this.declarations.apply(method);
      case 'confirm.select':
        if (this.transaction) throw precondition('cannot switch from tx to confirm mode');
        this.publishing.confirming = true;
        return;
      case 'tx.select':
        if (this.publishing.confirming) throw precondition('cannot switch from confirm to tx mode');
        this.transaction ??= { publishes: [], settlements: [] };
        return;
      case 'tx.commit':
        return this.commit();
      case 'tx.rollback':
        return this.rollback();
      case 'channel.flow':
        if (!fields.active) throw new Refusal('notImplemented', 'active=false');
        return fields;
      case 'channel.close':
        this.release();
        return this.onClosed();
      case 'channel.open':
        throw new Refusal('channelError', "second 'channel.open' seen");
      case 'access.request':
        return { ticket: 1 };
      default:
        throw unexpected(method);
    }
  }

  private settle(tag: number, multiple: boolean, outcome: Outcome): void {
    const deliveries = this.consuming.unacked.take(tag, multiple);
    if (this.transaction) this.transaction.settlements.push([deliveries, outcome]);
    else this.consuming.settle(deliveries, outcome);
  }

  private commit(): void {
    const { publishes, settlements } = this.endTransaction();
    let complete = true;
    for (const [message, mandatory, targets] of publishes) {
      if (!this.publishing.commit(message, mandatory, targets)) complete = false;
      this.client.broker.scheduler.settle();
    }
    for (const [deliveries, outcome] of settlements) this.consuming.settle(deliveries, outcome);
    if (!complete) throw precondition('partial tx completion');
  }

  private rollback(): void {
    for (const [deliveries] of this.endTransaction().settlements) {
      for (const delivery of deliveries) this.consuming.unacked.add(delivery);
    }
  }

  private endTransaction(): Transaction {
    const ended = this.transaction;
    if (!ended) throw precondition('channel is not transactional');
    this.transaction = { publishes: [], settlements: [] };
    return ended;
  }
}

export function unexpected({ name, channel }: MethodFrame): Refusal {
  return new Refusal('commandInvalid', `unexpected method '${name}' on channel ${channel}`);
}
