import { withChannel, type Channel } from '../client/channel.js';
import type { Connection } from '../client/connection.js';
import { ClosedError, hasReplyCode } from '../client/errors.js';
import { reasonOf } from '../common/thrown.js';
import {
  BROKER_HEADERS,
  DELAY_EXCHANGE_HEADER,
  DELAY_PREFIX,
  DELAY_QUEUE_HEADER,
} from '../pipeline/stored-format.js';
import { publishFailure, type Deadline, type EncodedMessage } from '../pool/pending-publish.js';
import type { Pool } from '../pool/pool.js';
import { copyExact, type FieldTable } from '../protocol/field.js';
import { ReplyCode } from '../protocol/frames.js';
import type { Naming } from '../topology/topology.js';
import { PreSendWait, remaining } from './publish-context.js';

/** The shortest wait that has a queue. Delays are rounded up to a multiple of it. */
const UNIT = 16;
/** Nothing tells a publisher that a queue or binding on the way was deleted, so each is declared again after this long. */
const TRUSTED_FOR = 1000;

interface Declaration {
  done: Promise<void>;
  trustedUntil: number;
}

/**
 * Holds messages in the broker. There is a queue for each power of two, and a delay is their sum: a headers
 * exchange in front of each queue lets in the messages marked for it, and passes the rest on to the next
 * shorter one, where the expired ones go too. Behind the last, `nest-delay.due` routes to the destination.
 */
export class Delays {
  private readonly declared = new WeakMap<Connection, Map<string, Declaration>>();

  constructor(
    private readonly pool: Pool,
    private readonly naming: Naming,
  ) {}

  async carry(
    encoded: EncodedMessage,
    delay: number,
    patience: Deadline,
    send: (encoded: EncodedMessage, patience: Deadline) => void | Promise<void>,
  ): Promise<void> {
    if (encoded.properties.expiration !== undefined) {
      throw publishFailure(
        encoded,
        'PUBLISH_INVALID',
        'an expiration would cut its delay short; set only one',
      );
    }
    const { watchdog } = this.pool.budget;
    const link = this.pool.publishers[0]!;
    if (patience.failFast && link.obstacle)
      throw publishFailure(encoded, 'BROKER_UNAVAILABLE', link.obstacle);
    const waits = waitsOf(delay);
    const since = performance.now();
    await new Promise<void>((resolve, reject) => {
      const why = (): string => `the delay queues were not set up in time; ${link.obstacle ?? 'no answer'}`;
      const wait = new PreSendWait(encoded, why, reject);
      wait.watch(watchdog, patience);
      const prepared = this.prepare(encoded, waits[0]!, since + patience.timeout);
      void prepared.then(resolve, reject).then(() => watchdog.release(wait));
    });
    await send(this.marked(encoded, waits), remaining(patience, since));
  }

  private marked(encoded: EncodedMessage, waits: readonly number[]): EncodedMessage {
    const headers = copyExact(encoded.properties.headers ?? {});
    for (const name of Object.keys(headers)) {
      if (name.startsWith(`${DELAY_PREFIX}-`) || BROKER_HEADERS.test(name)) delete headers[name];
    }
    for (const wait of waits) headers[`${DELAY_PREFIX}-${wait}`] = true;
    Object.assign(headers, destinationOf(encoded));
    const properties = { ...encoded.properties, headers };
    return { ...encoded, exchange: this.exchange(waits[0]!), properties, mandatory: true };
  }

  private async prepare(encoded: EncodedMessage, longest: number, deadline: number): Promise<void> {
    const link = this.pool.publishers[0]!;
    for (;;) {
      const connection = await link.ready(deadline - performance.now()).catch((error: unknown) => {
        const code = error instanceof ClosedError ? 'CLOSED' : 'PUBLISH_TIMEOUT';
        throw publishFailure(encoded, code, reasonOf(error), false, error);
      });
      try {
        const parts = [this.once(connection, 'due', (channel) => this.declareEnd(channel))];
        for (let wait = UNIT; wait <= longest; wait *= 2) {
          parts.push(this.once(connection, String(wait), (channel) => this.declareLevel(channel, wait)));
        }
        await Promise.all(parts);
        const key = JSON.stringify(destinationOf(encoded));
        return await this.once(connection, key, (channel) => this.bind(channel, encoded));
      } catch (error) {
        if (!connection.isOpen) continue;
        const missing = encoded.exchange === '' && hasReplyCode(error, ReplyCode.notFound);
        throw publishFailure(
          encoded,
          missing ? 'UNROUTABLE' : 'PUBLISH_REFUSED',
          reasonOf(error),
          false,
          error,
        );
      }
    }
  }

  private once(
    connection: Connection,
    key: string,
    declare: (channel: Channel) => Promise<void>,
  ): Promise<void> {
    const known = this.declared.get(connection) ?? new Map<string, Declaration>();
    const earlier = known.get(key);
    if (earlier && performance.now() < earlier.trustedUntil) return earlier.done;
    const done = withChannel(connection, declare);
    const declaration = { done, trustedUntil: Infinity };
    if (known.size >= 10_000) known.clear();
    this.declared.set(connection, known.set(key, declaration));
    done.then(
      () => (declaration.trustedUntil = performance.now() + TRUSTED_FOR),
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

  private bind(channel: Channel, encoded: EncodedMessage): Promise<void> {
    const match = { 'x-match': 'all', ...destinationOf(encoded) };
    return encoded.exchange === ''
      ? channel.bindQueue(encoded.routingKey, this.exchange('due'), '', match)
      : channel.bindExchange(encoded.exchange, this.exchange('due'), '', match);
  }

  private exchange(suffix: string | number): string {
    return this.naming(`${DELAY_PREFIX}.${suffix}`, 'exchange');
  }

  private queue(suffix: string | number): string {
    return this.naming(`${DELAY_PREFIX}.${suffix}`, 'queue');
  }
}

function destinationOf({ exchange, routingKey }: EncodedMessage): FieldTable {
  return exchange === '' ? { [DELAY_QUEUE_HEADER]: routingKey } : { [DELAY_EXCHANGE_HEADER]: exchange };
}

/** The powers of two that add up to the delay, longest first. */
function waitsOf(delay: number): number[] {
  const waits: number[] = [];
  for (let units = Math.ceil(delay / UNIT), wait = UNIT; units > 0; units >>>= 1, wait *= 2) {
    if (units & 1) waits.unshift(wait);
  }
  return waits;
}
