import { ChannelError, wentUnanswered } from '../client/errors.js';
import { printable, quote } from '../common/text.js';
import { describeThrown, ignore, isPromiseLike, reasonOf, sentence } from '../common/thrown.js';
import { describeMessage } from '../pipeline/describe-message.js';
import type { AmqpLogger } from '../pipeline/route-context.js';
import type { BrokerEvent } from './events.js';

/** Trouble that lasts is mentioned this often. */
const REMIND_AFTER = 60_000;
const MOST_TROUBLES = 1000;

/** The broker's logger. It never throws, and stays quiet about trouble that it has just mentioned. */
export class Log implements AmqpLogger {
  private readonly mentioned = new Map<string, number>();

  constructor(private readonly logger: AmqpLogger | false) {}

  log(line: string): void {
    this.write('log', line);
  }

  warn(line: string): void {
    this.write('warn', line);
  }

  error(line: string): void {
    this.write('error', line);
  }

  /** Logs an error, unless one about the same `subject` was logged within the last minute. */
  trouble(subject: string, line: string): void {
    const now = performance.now();
    if (now - (this.mentioned.get(subject) ?? -Infinity) < REMIND_AFTER) return;
    if (this.mentioned.size >= MOST_TROUBLES) this.mentioned.clear();
    this.mentioned.set(subject, now);
    this.error(line);
  }

  event(event: BrokerEvent): void {
    switch (event.type) {
      case 'connected':
        this.mentioned.delete(`connectFailed ${event.connection}`);
        this.mentioned.delete(`loginRefused ${event.connection}`);
        return this.log(`Connected to ${event.address} (${event.connection}).`);
      case 'disconnected':
        return this.warn(`${sentence(event.error)} Reconnecting (${event.connection}).`);
      case 'connectFailed':
      case 'loginRefused':
        return this.trouble(
          `${event.type} ${event.connection}`,
          `Not connected (${event.connection}). ${sentence(event.error)}`,
        );
      case 'blocked':
        return this.warn(`The broker has blocked publishing: ${sentence(event.reason)}`);
      case 'unblocked':
        return this.log('The broker takes publishes again.');
      case 'topologyFailed':
        return this.trouble(event.error.message, `${sentence(event.error)} Still trying.`);
      case 'subscribed':
        this.mentioned.delete(`subscribe ${event.queue}`);
        return this.log(`Consuming from ${quote(event.queue)}.`);
      case 'cancelled':
        // A lost link has had its line already.
        if (!endsOnlyItsChannel(event.error)) return;
        return this.warn(
          `Lost the consumer of ${quote(event.queue)}. ${sentence(event.error)} Resubscribing.`,
        );
      case 'subscribeFailed':
        return this.trouble(
          `subscribe ${event.queue}`,
          `Cannot consume from ${quote(event.queue)}. ${sentence(event.error)} Still trying.`,
        );
      case 'circuitOpened':
        return this.warn(`The circuit breaker has paused ${quote(event.queue)}: ${sentence(event.error)}`);
      case 'circuitClosed':
        return this.log(`The circuit breaker has resumed ${quote(event.queue)}.`);
      case 'quit':
        return this.log(
          `Stopped consuming from ${quote(event.queue)}, as a message on its quit queue asked.`,
        );
      case 'retried': {
        const { message, delay, error } = event;
        const what = `${describeMessage(message)} runs again in ${delay} ms`;
        return this.warn(
          error === undefined ? `${what}.` : `${what}. Attempt ${message.attempt}: ${cause(error)}`,
        );
      }
      case 'parked': {
        const { message, errorQueue, error } = event;
        return this.error(
          `${describeMessage(message)} is parked in ${quote(errorQueue)}. Attempt ${message.attempt}: ${cause(error)}`,
        );
      }
      default:
    }
  }

  private write(level: keyof AmqpLogger, line: string): void {
    try {
      const result = this.logger && this.logger[level](line);
      if (isPromiseLike(result)) result.then(undefined, ignore);
    } catch {
      // There is nowhere left to say so.
    }
  }
}

function endsOnlyItsChannel(error: unknown): boolean {
  return error instanceof ChannelError || wentUnanswered(error) || describeThrown(error).code === 'CANCELLED';
}

function cause(error: unknown): string {
  return `${printable(describeThrown(error).name.slice(0, 200))}: ${reasonOf(error)}`;
}
