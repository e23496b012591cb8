import { ReplyCode, type HeaderFrame } from '../protocol/frames.js';
import type { MethodFields } from '../protocol/methods.js';
import type { Outlet, ConnectedClient } from './context.js';
import { headerKeys, withHeaders, type StoredMessage } from './message.js';
import { TEN_YEARS } from './queue-arguments.js';
import type { Queue } from './queue.js';
import { precondition, Refusal } from './refusal.js';
import { typeName } from './tables.js';
import { REPLY_QUEUE } from './virtual-host.js';

/** The publishes of one channel, and their returns and confirms. */
export class Publishing {
  confirming = false;
  private published = 0;
  private confirmed = 0;

  constructor(
    private readonly client: ConnectedClient,
    private readonly outlet: Outlet,
  ) {}

  /** Turns a publish into a message, or refuses it. */
  accept(
    { exchange, routingKey, immediate }: MethodFields<'basic.publish'>,
    { properties, bodySize }: HeaderFrame,
    body: Buffer | undefined,
    replyAddress: string | undefined,
  ): StoredMessage {
    const { host, user, broker } = this.client;
    if (immediate) throw new Refusal('notImplemented', 'immediate=true');
    if (!body) {
      const max = broker.settings.maxMessageSize;
      throw precondition(`message size ${bodySize} is larger than configured max size ${max}`);
    }
    if (exchange !== '' && host.exchange(exchange).declaration.internal) {
      throw new Refusal('accessRefused', `cannot publish to internal ${host.label('exchange', exchange)}`);
    }
    const { userId = user, expiration, headers = {} } = properties;
    if (userId !== user) {
      throw precondition(`user_id property set to '${userId}' but authenticated user was '${user}'`);
    }
    if (expiration !== undefined) checkExpiration(expiration);
    if (properties.replyTo === REPLY_QUEUE) {
      if (!replyAddress) throw precondition('fast reply consumer does not exist');
      properties.replyTo = replyAddress;
    }
    let keys = [routingKey];
    for (const name of ['CC', 'BCC']) {
      if (headers[name] === undefined) continue;
      if (!Array.isArray(headers[name])) {
        throw precondition(
          `invalid message: {unacceptable_type_in_header,"${name}",${typeName(headers, name)}}`,
        );
      }
      keys = keys.concat(headerKeys(headers[name]));
    }
    if (headers.BCC) properties = withHeaders(properties, { BCC: undefined });
    return { exchange, routingKey, keys, properties, body, deadLettered: false };
  }

  /**
   * Works like `publish`, for a message of a transaction. The message's queues may have been deleted since it was
   * routed.
   */
  commit(message: StoredMessage, mandatory: boolean, routed: Queue[]): boolean {
    const { host, broker } = this.client;
    const { lostCommitCloses } = broker.settings.release;
    const byName = (queues: Queue[]): Queue[] => queues.flatMap(({ name }) => host.queues.get(name) ?? []);
    if (lostCommitCloses === 'nothing') return this.publish(message, mandatory, byName(routed));
    const missing = routed.find(({ name }) => !host.queues.has(name));
    if (missing && lostCommitCloses === 'connection') {
      const resource = `{resource,<<"${host.name}">>,queue,<<"${missing.name}">>}`;
      throw new Refusal('resourceError', `failed to deliver message: {not_found,${resource}}`);
    }
    // A classic queue is addressed by its process, so a new queue of the same name is no substitute.
    const reachable = routed.filter((queue) => queue.quorum || host.queues.get(queue.name) === queue);
    const taken = this.publish(message, mandatory && routed.length === 0, byName(reachable));
    return taken && reachable.length === routed.length;
  }

  /** Gives a message to its queues. Returns false if the message was refused. */
  publish(message: StoredMessage, mandatory: boolean, targets: Queue[]): boolean {
    const { host, broker } = this.client;
    const { exchange, routingKey, properties, body } = message;
    const { nackPublishes } = broker.faults;
    const takers = nackPublishes ? [] : targets.filter((queue) => queue.enqueue(message));
    const nacked = nackPublishes || takers.length < targets.length;
    const isReply = exchange === '' && routingKey.startsWith(`${REPLY_QUEUE}.`);
    if (isReply && !nacked) host.replyConsumers.get(routingKey)?.(message);
    const unrouted = targets.length === 0 && (!isReply || broker.settings.release.returnsDirectReplies);
    if (mandatory && !nacked && unrouted) {
      const fields = { replyCode: ReplyCode.noRoute, replyText: 'NO_ROUTE', exchange, routingKey };
      this.outlet.sendContent('basic.return', fields, properties, body);
    }
    if (this.confirming) this.confirm(nacked);
    for (const tap of broker.taps) {
      const queues = takers.map(({ name }) => name);
      tap({ vhost: host.name, exchange, routingKey, properties, body, queues, nacked });
    }
    return !nacked;
  }

  /** Acks are held back and sent as one frame, as RabbitMQ does under load. */
  sendConfirms(): void {
    const waiting = this.published - this.confirmed;
    if (waiting > 0) this.outlet.send('basic.ack', { deliveryTag: this.published, multiple: waiting > 1 });
    this.confirmed = this.published;
  }

  private confirm(nacked: boolean): void {
    if (!nacked) return void this.published++;
    this.sendConfirms();
    this.confirmed = ++this.published;
    this.outlet.send('basic.nack', { deliveryTag: this.published });
  }
}

function checkExpiration(text: string): void {
  const [digits] = /^[+-]?\d+/.exec(text) ?? [];
  const value = Number(digits);
  if (digits === text && value >= 0 && value <= TEN_YEARS) return;
  let problem = `{${value < 0 ? 'value_negative' : 'value_too_large'},${digits}}`;
  if (digits !== text) problem = digits ? `{leftover_string,"${text.slice(digits.length)}"}` : 'no_integer';
  throw precondition(`invalid expiration '${text}': ${problem}`);
}
