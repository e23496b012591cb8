import { randomInt } from 'node:crypto';
import { withChannel, type Channel } from '../client/channel.js';
import type { Connection } from '../client/connection.js';
import type { Delivery } from '../client/delivery.js';
import { ChannelError } from '../client/errors.js';
import { quote } from '../common/text.js';
import { deferred, within } from '../common/waiting.js';
import { DELAY_EXCHANGE_HEADER, DELAY_PREFIX, DELAY_QUEUE_HEADER } from '../pipeline/stored-format.js';
import type { FieldTable } from '../protocol/field.js';
import type { Naming } from '../topology/topology.js';

/** The shortest wait that has a queue. Delays are rounded up to a multiple of it. */
export const UNIT = 16;
/** Nothing tells a publisher that a queue or binding on the way was deleted, so each is declared again after this long. */
const TRUSTED_FOR = 1000;
const POLICY_TRUSTED_FOR = 5000;
const PROBE_TIMEOUT = 2000;
const MOST_REMEMBERED = 10_000;

export interface Destination {
  exchange: string;
  routingKey: string;
}

interface Declaration {
  done: Promise<void>;
  trustedUntil: number;
}

/**
 * The queues that hold delayed messages. There is one for each power of two, and a delay is their sum: a headers
 * exchange in front of each queue lets in the messages marked for it, and passes the rest on to the next
 * shorter one, where the expired ones go too. Behind the last, `nest-delay.due` routes to the destination.
 */
export class DelayQueues {
  private readonly declared = new WeakMap<Connection, Map<string, Declaration>>();

  constructor(private readonly naming: Naming) {}

  /** Sets up the way from the queue of the `longest` wait to the destination. */
  async declare(connection: Connection, longest: number, destination: Destination): Promise<void> {
    const parts = [this.once(connection, 'due', (channel) => this.declareEnd(channel))];
    for (let wait = UNIT; wait <= longest; wait *= 2) {
      parts.push(this.once(connection, String(wait), (channel) => this.declareLevel(channel, wait)));
    }
    await Promise.all(parts);
    const match = destinationHeader(destination);
    await this.once(connection, JSON.stringify(match), (channel) => this.bind(channel, destination));
    if (destination.exchange === '') return;
    await this.once(connection, 'policy', (channel) => this.checkKeysSurvive(channel), POLICY_TRUSTED_FOR);
  }

  private once(
    connection: Connection,
    key: string,
    declare: (channel: Channel) => Promise<void>,
    trustedFor = TRUSTED_FOR,
  ): Promise<void> {
    const known = this.declared.get(connection) ?? new Map<string, Declaration>();
    const earlier = known.get(key);
    if (earlier && performance.now() < earlier.trustedUntil) return earlier.done;
    const done = withChannel(connection, declare);
    const declaration = { done, trustedUntil: Infinity };
    if (known.size >= MOST_REMEMBERED) known.clear();
    this.declared.set(connection, known.set(key, declaration));
    done.then(
      () => (declaration.trustedUntil = performance.now() + trustedFor),
      () => known.delete(key),
    );
    return done;
  }

  /** A message whose queue has gone by the time it is due ends up in `nest-delay.error`. */
  private async declareEnd(channel: Channel): Promise<void> {
    const [exchange, queue] = [this.exchange('error'), this.queue('error')];
    await channel.declareExchange(exchange, 'fanout');
    await channel.declareQueue(queue, { arguments: { 'x-queue-type': 'classic' } });
    await channel.bindQueue(queue, exchange);
    await channel.declareExchange(this.exchange('due'), 'headers', {
      arguments: { 'alternate-exchange': exchange },
    });
  }

  private async declareLevel(channel: Channel, wait: number): Promise<void> {
    const [exchange, queue] = [this.exchange(wait), this.queue(wait)];
    const next = this.exchange(wait === UNIT ? 'due' : wait / 2);
    await channel.declareExchange(exchange, 'headers', { arguments: { 'alternate-exchange': next } });
    await channel.declareQueue(queue, {
      arguments: { 'x-queue-type': 'classic', 'x-message-ttl': wait, 'x-dead-letter-exchange': next },
    });
    await channel.bindQueue(queue, exchange, '', { 'x-match': 'all', [`${DELAY_PREFIX}-${wait}`]: true });
  }

  private bind(channel: Channel, destination: Destination): Promise<void> {
    const match = { 'x-match': 'all', ...destinationHeader(destination) };
    return destination.exchange === ''
      ? channel.bindQueue(destination.routingKey, this.exchange('due'), '', match)
      : channel.bindExchange(destination.exchange, this.exchange('due'), '', match);
  }

  /** AMQP cannot see a policy, so a message is dead-lettered from a queue that is named like the delay queues. */
  private async checkKeysSurvive(channel: Channel): Promise<void> {
    const queue = this.queue(`0${randomInt(2 ** 47)}`);
    const key = await this.keyAfterDeadLettering(channel, queue).catch((error: unknown) => {
      // A user who may not declare it can still delay messages.
      if (!(error instanceof ChannelError)) throw error;
    });
    if (key === undefined || key === queue) return;
    throw new Error(
      `a policy gives the delay queues the dead-letter-routing-key ${quote(key)}, which would replace the message's own key. ` +
        'Run "nestjs-amqp-broker doctor" for a command that shields them',
    );
  }

  private async keyAfterDeadLettering(channel: Channel, queue: string): Promise<string | undefined> {
    const destination = { exchange: '', routingKey: queue };
    const back = deferred<string | undefined>();
    const take = ({ exchange, routingKey, deliveryTag }: Delivery): void => {
      if (exchange === '') channel.reject(deliveryTag, { requeue: false });
      else back.resolve(routingKey);
    };
    const args = { 'x-queue-type': 'classic', 'x-dead-letter-exchange': this.exchange('due') };
    await channel.declareQueue(queue, { exclusive: true, arguments: args });
    await this.bind(channel, destination);
    await channel.consume(queue, take);
    channel.send('', queue, '', { headers: destinationHeader(destination) });
    const key = await within(PROBE_TIMEOUT, back.promise, () => undefined);
    await channel.deleteQueue(queue);
    return key;
  }

  exchange(suffix: string | number): string {
    return this.naming(`${DELAY_PREFIX}.${suffix}`, 'exchange');
  }

  private queue(suffix: string | number): string {
    return this.naming(`${DELAY_PREFIX}.${suffix}`, 'queue');
  }
}

/** The header by which `nest-delay.due` finds the destination. */
export function destinationHeader({ exchange, routingKey }: Destination): FieldTable {
  return exchange === '' ? { [DELAY_QUEUE_HEADER]: routingKey } : { [DELAY_EXCHANGE_HEADER]: exchange };
}
