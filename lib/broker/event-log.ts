import { ChannelError, wentUnanswered } from '../client/errors.js';
import type { Log } from '../common/log.js';
import { printable, quote } from '../common/text.js';
import { describeThrown, reasonOf, sentence } from '../common/thrown.js';
import { describeMessage } from '../pipeline/describe-message.js';
import type { BrokerEvent } from './events.js';

/** Logs the events that someone should hear of. */
export function logEvent(log: Log, event: BrokerEvent): void {
  switch (event.type) {
    case 'connected':
      log.resolved(`connectFailed ${event.connection}`);
      log.resolved(`loginRefused ${event.connection}`);
      return log.log(`Connected to ${event.address} (${event.connection}).`);
    case 'disconnected':
      return log.warn(`${sentence(event.error)} Reconnecting (${event.connection}).`);
    case 'connectFailed':
    case 'loginRefused':
      return log.trouble(
        `${event.type} ${event.connection}`,
        `Not connected (${event.connection}). ${sentence(event.error)}`,
      );
    case 'blocked':
      return log.warn(`The broker has blocked publishing: ${sentence(event.reason)}`);
    case 'unblocked':
      return log.log('The broker takes publishes again.');
    case 'topologyFailed':
      return log.trouble(event.error.message, `${sentence(event.error)} Still trying.`);
    case 'subscribed':
      log.resolved(`subscribe ${event.queue}`);
      return log.log(`Consuming from ${quote(event.queue)}.`);
    case 'cancelled':
      // A lost link has had its line already.
      if (!endsOnlyItsChannel(event.error)) return;
      return log.warn(`Lost the consumer of ${quote(event.queue)}. ${sentence(event.error)} Resubscribing.`);
    case 'subscribeFailed':
      return log.trouble(
        `subscribe ${event.queue}`,
        `Cannot consume from ${quote(event.queue)}. ${sentence(event.error)} Still trying.`,
      );
    case 'circuitOpened':
      return log.warn(`The circuit breaker has paused ${quote(event.queue)}: ${sentence(event.error)}`);
    case 'circuitClosed':
      return log.log(`The circuit breaker has resumed ${quote(event.queue)}.`);
    case 'quit':
      return log.log(`Stopped consuming from ${quote(event.queue)}, as a message on its quit queue asked.`);
    case 'retried': {
      const { message, delay, error } = event;
      const what = `${describeMessage(message)} runs again in ${delay} ms`;
      return log.warn(
        error === undefined ? `${what}.` : `${what}. Attempt ${message.attempt}: ${cause(error)}`,
      );
    }
    case 'parked': {
      const { message, errorQueue, error } = event;
      return log.error(
        `${describeMessage(message)} is parked in ${quote(errorQueue)}. Attempt ${message.attempt}: ${cause(error)}`,
      );
    }
    default:
  }
}

function endsOnlyItsChannel(error: unknown): boolean {
  return error instanceof ChannelError || wentUnanswered(error) || describeThrown(error).code === 'CANCELLED';
}

function cause(error: unknown): string {
  return `${printable(describeThrown(error).name.slice(0, 200))}: ${reasonOf(error)}`;
}
