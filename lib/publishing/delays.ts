import { NO_EXCHANGE_ADVICE, NO_QUEUE_ADVICE } from '../client/confirms.js';
import type { Connection } from '../client/connection.js';
import { ClosedError, hasReplyCode, wentUnanswered } from '../client/errors.js';
import type { Log } from '../common/log.js';
import {
  isMissingQueue,
  isUnavailableQueue,
  missingExchangeIn,
  refusedByClosing,
} from '../rabbitmq/replies.js';
import { reasonOf, sentence } from '../common/thrown.js';
import { BROKER_HEADERS, DELAY_PREFIX } from '../pipeline/stored-format.js';
import { publishFailure, type Deadline, type EncodedMessage } from '../pool/pending-publish.js';
import type { Pool } from '../pool/pool.js';
import { copyExact } from '../protocol/field.js';
import { ReplyCode } from '../protocol/frames.js';
import type { Naming } from '../topology/topology.js';
import { DelayQueues, destinationHeader, UNIT, type Destination } from './delay-queues.js';
import { PreSendWait, remaining } from './publish-context.js';

type Send = (encoded: EncodedMessage, deadline: Deadline) => void | Promise<void>;

/** Called with nothing if the way is set up, and else with the cause. */
type Waiter = (failure?: { error: unknown }) => void;

/** Sends messages through the delay queues. */
export class Delays {
  private readonly queues: DelayQueues;
  /** The publishes that wait for one way to be set up. They share that work, and go on in their order. */
  private readonly waiting = new Map<string, Set<Waiter>>();

  constructor(
    private readonly pool: Pool,
    naming: Naming,
    log: Log,
    reserveForParking: (connection: Connection) => Promise<void>,
  ) {
    this.queues = new DelayQueues(naming, log, reserveForParking);
  }

  async carry(encoded: EncodedMessage, delay: number, deadline: Deadline, send: Send): Promise<void> {
    const { obstacle } = this.pool.publishers[0]!;
    const full = this.pool.budget.refusal(encoded);
    checkDelay(encoded);
    if (deadline.failFast && obstacle) throw publishFailure(encoded, 'BROKER_UNAVAILABLE', obstacle);
    if (full) throw publishFailure(encoded, 'PUBLISH_BUFFER_FULL', full);
    const waits = waitsOf(delay);
    const destinations = destinationsOf(encoded);
    const since = performance.now();
    this.pool.budget.add(encoded);
    try {
      for (const destination of destinations) await this.wayTo(destination, waits[0]!, deadline);
    } finally {
      this.pool.budget.remove(encoded);
    }
    const rest = remaining(deadline, since);
    await Promise.all(
      destinations.map(async (destination) => send(this.marked(encoded, waits, destination), rest)),
    );
  }

  private marked(
    encoded: EncodedMessage,
    waits: readonly number[],
    destination: Destination,
  ): EncodedMessage {
    const headers = copyExact(encoded.properties.headers ?? {});
    for (const name of Object.keys(headers)) {
      if (name.startsWith(`${DELAY_PREFIX}-`) || BROKER_HEADERS.test(name)) delete headers[name];
    }
    for (const wait of waits) headers[`${DELAY_PREFIX}-${wait}`] = true;
    Object.assign(headers, destinationHeader(destination));
    const properties = { ...encoded.properties, headers };
    return { ...encoded, exchange: this.queues.entrance(waits[0]!), properties, mandatory: true };
  }

  private wayTo(destination: Destination, longest: number, deadline: Deadline): Promise<void> {
    const { watchdog } = this.pool.budget;
    const link = this.pool.publishers[0]!;
    const key = JSON.stringify([longest, destinationHeader(destination)]);
    const waiters = this.waiting.get(key) ?? new Set<Waiter>();
    const first = !this.waiting.has(key);
    this.waiting.set(key, waiters);
    return new Promise((resolve, reject) => {
      const why = (): string => `the delay queues were not set up in time; ${link.obstacle ?? 'no answer'}`;
      const wait = new PreSendWait(destination, why, (error) => {
        waiters.delete(waiter);
        reject(error);
      });
      const waiter: Waiter = (failure) => {
        watchdog.release(wait);
        if (failure) reject(refusal(destination, failure.error));
        else resolve();
      };
      waiters.add(waiter);
      wait.watch(watchdog, deadline);
      if (first) void this.setUp(key, destination, longest, waiters);
    });
  }

  private async setUp(
    key: string,
    destination: Destination,
    longest: number,
    waiters: Set<Waiter>,
  ): Promise<void> {
    let failure: { error: unknown } | undefined;
    try {
      await this.declare(destination, longest, waiters);
    } catch (error) {
      failure = { error };
      if (missingExchangeIn(error) !== undefined || isMissingDestination(destination, error))
        this.pool.emit('unroutable', destination);
    }
    this.waiting.delete(key);
    for (const waiter of waiters) waiter(failure);
  }

  /** Tries again after a lost connection or an unanswered call, for as long as a publish waits. */
  private async declare(destination: Destination, longest: number, waiters: Set<Waiter>): Promise<void> {
    const link = this.pool.publishers[0]!;
    let wasRefused = false;
    while (waiters.size > 0) {
      const connection = link.connection ?? (await link.ready(Infinity));
      try {
        return await this.queues.declare(connection, longest, destination);
      } catch (error) {
        if (wentUnanswered(error)) continue;
        // A node that stops can close a connection just as a refusal does, so only a second close in a row counts.
        if (connection.isOpen || (wasRefused && refusedByClosing(error))) throw error;
        wasRefused = refusedByClosing(error);
        await connection.closed;
      }
    }
  }
}

export function checkDelay(encoded: EncodedMessage): void {
  if (encoded.properties.expiration === undefined) return;
  throw publishFailure(encoded, 'PUBLISH_INVALID', 'an expiration would cut its delay short; set only one');
}

/** Through the default exchange, each `CC` and `BCC` key names a queue. `nest-delay.due` leads to one at a time. */
function destinationsOf({ exchange, routingKey, properties: { headers } }: EncodedMessage): Destination[] {
  if (exchange !== '' || !headers) return [{ exchange, routingKey }];
  const recipients = [headers.CC, headers.BCC].flatMap((keys) =>
    Array.isArray(keys) ? (keys as unknown[]) : [],
  );
  const queues = new Set([routingKey, ...recipients.filter((key) => typeof key === 'string')]);
  return Array.from(queues, (queue) => ({ exchange, routingKey: queue }));
}

function isMissingDestination({ exchange }: Destination, error: unknown): boolean {
  return exchange === '' && isMissingQueue(error) && missingExchangeIn(error) === undefined;
}

function refusal(destination: Destination, error: unknown): Error {
  const refused = isMissingDestination(destination, error) ? 'UNROUTABLE' : 'PUBLISH_REFUSED';
  const advice = destination.exchange === '' ? NO_QUEUE_ADVICE : NO_EXCHANGE_ADVICE;
  return publishFailure(
    destination,
    error instanceof ClosedError ? 'CLOSED' : refused,
    hasReplyCode(error, ReplyCode.notFound) && !isUnavailableQueue(error)
      ? `${sentence(error)} ${advice}`
      : reasonOf(error),
    false,
    error,
  );
}

/** The powers of two that add up to the delay, longest first. */
function waitsOf(delay: number): number[] {
  const waits: number[] = [];
  for (let units = Math.ceil(delay / UNIT), wait = UNIT; units > 0; units >>>= 1, wait *= 2) {
    if (units & 1) waits.unshift(wait);
  }
  return waits;
}
