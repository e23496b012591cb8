import { createHash, randomInt } from 'node:crypto';
import { type Channel } from '../client/channel.js';
import { refusalOf, withChannel } from '../client/with-channel.js';
import type { Connection } from '../client/connection.js';
import type { Delivery } from '../client/delivery.js';
import { ChannelError } from '../client/errors.js';
import type { Log } from '../common/log.js';
import { quote } from '../common/text.js';
import { deferred, within } from '../common/waiting.js';
import {
  DELAY_EXCHANGE_HEADER,
  DELAY_PREFIX,
  DELAY_QUEUE_HEADER,
  waitingQueueArguments,
} from '../pipeline/stored-format.js';
import type { FieldTable } from '../protocol/field.js';
import { releaseOf } from '../rabbitmq/release.js';
import { conflictIn, isMissingQueue, isUnavailableQueue } from '../rabbitmq/replies.js';
import type { Naming } from '../topology/topology.js';

/** The shortest wait that has a queue. Delays are rounded up to a multiple of it. */
export const UNIT = 16;
/** Nothing tells a publisher that a queue or binding on the way was deleted, so each is declared again after this long. */
const TRUSTED_FOR = 1000;
const POLICY_TRUSTED_FOR = 5000;
const PROBE_TIMEOUT = 2000;
/** The names of format 2 start with a digit after the prefix, as those of format 1 do, so one policy covers both. */
const LADDER = '2';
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
 * exchange in front of each queue lets in the messages marked for it, and passes the rest on to the next shorter one,
 * where the expired ones go too. Each queue keeps a message until the next has taken it, and stops while it keeps 32.
 * So each destination has a last queue of its own, its lane, where what it refuses holds up no other destination.
 */
export class DelayQueues {
  private readonly declared = new WeakMap<Connection, Map<string, Declaration>>();

  constructor(
    private readonly naming: Naming,
    private readonly log: Log,
    private readonly reserveForParking: (connection: Connection) => Promise<void>,
  ) {}

  /** Sets up the way from the queue of the `longest` wait to the destination. */
  async declare(connection: Connection, longest: number, destination: Destination): Promise<void> {
    await this.once(connection, 'parking', () => this.reserveForParking(connection), Infinity);
    await this.once(connection, 'end', () => this.declareEnd(connection));
    const match = destinationHeader(destination);
    // This comes first, so that a destination that does not exist leaves no queue behind.
    await this.once(connection, JSON.stringify(match), () => this.declareLane(connection, destination));
    const levels = [];
    for (let wait = UNIT; wait <= longest; wait *= 2) {
      const declareLevel = (channel: Channel): Promise<void> => this.declareLevel(channel, wait);
      levels.push(this.once(connection, String(wait), () => withChannel(connection, declareLevel)));
    }
    await Promise.all(levels);
    if (destination.exchange === '') return;
    const check = (): Promise<void> => withChannel(connection, (channel) => this.checkKeysSurvive(channel));
    await this.once(connection, 'policy', check, POLICY_TRUSTED_FOR);
  }

  /** The exchange at which a message starts. */
  entrance(longest: number): string {
    return this.exchange(`${LADDER}.${longest}`);
  }

  private once(
    connection: Connection,
    key: string,
    declare: () => Promise<void>,
    trustedFor = TRUSTED_FOR,
  ): Promise<void> {
    const known = this.declared.get(connection) ?? new Map<string, Declaration>();
    const earlier = known.get(key);
    if (earlier && performance.now() < earlier.trustedUntil) return earlier.done;
    const done = declare();
    const declaration = { done, trustedUntil: Infinity };
    if (known.size >= MOST_REMEMBERED) known.clear();
    this.declared.set(connection, known.set(key, declaration));
    done.then(
      () => (declaration.trustedUntil = performance.now() + trustedFor),
      () => known.delete(key),
    );
    return done;
  }

  /** `nest-delay.due` leads to each destination. A message whose destination has gone ends up in `nest-delay.error`. */
  private async declareEnd(connection: Connection): Promise<void> {
    const [errors, due, leave] = [
      this.exchange('error'),
      this.exchange('due'),
      this.exchange(`${LADDER}.leave`),
    ];
    await withChannel(connection, async (channel) => {
      await channel.declareExchange(errors, 'fanout');
      await channel.declareExchange(due, 'headers', { arguments: { 'alternate-exchange': errors } });
      await channel.declareExchange(leave, 'fanout');
      await channel.bindExchange(due, leave);
      await channel.declareExchange(this.exchange(`${LADDER}.lanes`), 'headers', {
        arguments: { 'alternate-exchange': leave },
      });
    });
    const refusal = await this.bindErrorQueue(connection, errors);
    // While the node of that queue is away, a message for it waits in its lane.
    if (refusal && !isUnavailableQueue(refusal) && !conflictIn(refusal)) throw refusal;
    if (releaseOf(connection).hasAtLeastOnceDeadLettering) return;
    this.log.warnOnce(
      'classic delays',
      'This broker has no quorum queues, so a delayed message can be lost as it falls due.',
    );
  }

  /** The binding comes first, since declaring a classic queue whose node has crashed gets no answer for a minute. */
  private async bindErrorQueue(connection: Connection, exchange: string): Promise<Error | undefined> {
    const queue = this.queue('error');
    const refusal = await refusalOf(connection, (channel) => channel.bindQueue(queue, exchange));
    if (!isMissingQueue(refusal)) return refusal;
    return refusalOf(connection, async (channel) => {
      await channel.declareQueue(queue, { arguments: { 'x-queue-type': 'classic' } });
      await channel.bindQueue(queue, exchange);
    });
  }

  private async declareLevel(channel: Channel, wait: number): Promise<void> {
    const [exchange, queue] = [this.entrance(wait), this.queue(`${LADDER}.${wait}`)];
    const next = wait === UNIT ? this.exchange(`${LADDER}.lanes`) : this.entrance(wait / 2);
    await channel.declareExchange(exchange, 'headers', { arguments: { 'alternate-exchange': next } });
    await declareWaitingQueue(channel, queue, wait, next);
    await channel.bindQueue(queue, exchange, '', { 'x-match': 'all', [`${DELAY_PREFIX}-${wait}`]: true });
  }

  private async declareLane(connection: Connection, destination: Destination): Promise<void> {
    await withChannel(connection, (channel) => this.bind(channel, destination));
    const { exchange, routingKey } = destination;
    // A queue that the broker has named ends with its connection, and its lane would be left behind.
    if (exchange === '' && routingKey.startsWith('amq.gen-')) return;
    const lane = this.queue(exchange === '' ? laneName('queue', routingKey) : laneName('exchange', exchange));
    await withChannel(connection, async (channel) => {
      if (exchange !== '') await this.declareSink(channel);
      await declareWaitingQueue(channel, lane, 0, this.exchange(exchange === '' ? 'due' : `${LADDER}.leave`));
      await channel.bindQueue(lane, this.exchange(`${LADDER}.lanes`), '', {
        'x-match': 'all',
        ...destinationHeader(destination),
      });
    });
  }

  /**
   * Declares the sink, which takes each message and discards it. Without the sink, a lane would keep the messages that
   * its exchange routes nowhere, and then stop.
   */
  private async declareSink(channel: Channel): Promise<void> {
    const [sink, nowhere] = [this.queue(`${LADDER}.sink`), this.exchange(`${LADDER}.nowhere`)];
    const type = releaseOf(channel.connection).hasAtLeastOnceDeadLettering ? 'quorum' : 'classic';
    // The sink names its own dead-letter exchange. Otherwise a policy's dead-letter exchange would get every delayed
    // message.
    const args = { 'x-queue-type': type, 'x-message-ttl': 0, 'x-dead-letter-exchange': nowhere };
    await channel.declareExchange(nowhere, 'fanout');
    await channel.declareQueue(sink, {
      arguments: { ...args, ...(type === 'quorum' && { 'x-dead-letter-strategy': 'at-most-once' }) },
    });
    await channel.bindQueue(sink, this.exchange(`${LADDER}.leave`));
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
      // A user who may not declare the test queue can still delay messages.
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

  private exchange(suffix: string | number): string {
    return this.naming(`${DELAY_PREFIX}.${suffix}`, 'exchange');
  }

  private queue(suffix: string | number): string {
    return this.naming(`${DELAY_PREFIX}.${suffix}`, 'queue');
  }
}

async function declareWaitingQueue(
  channel: Channel,
  name: string,
  wait: number,
  next: string,
): Promise<void> {
  const quorum = releaseOf(channel.connection).hasAtLeastOnceDeadLettering;
  await channel.declareQueue(name, { arguments: waitingQueueArguments(wait, next, quorum) });
}

/** A long name is shortened, so that `naming` still has room. */
function laneName(kind: 'queue' | 'exchange', destination: string): string {
  const short = Buffer.byteLength(destination) <= 100;
  return `${LADDER}.${kind}.${short ? destination : createHash('sha256').update(destination).digest('hex')}`;
}

/** The header by which `nest-delay.due` finds the destination. */
export function destinationHeader({ exchange, routingKey }: Destination): FieldTable {
  return exchange === '' ? { [DELAY_QUEUE_HEADER]: routingKey } : { [DELAY_EXCHANGE_HEADER]: exchange };
}
