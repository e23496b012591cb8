import { ChannelError, wentUnanswered } from '../client/errors.js';
import type { Log } from '../common/log.js';
import { quote } from '../common/text.js';
import { describeThrown, sentence } from '../common/thrown.js';
import { deliveryOf } from '../consuming/delivery/delivery.js';
import type { FailureLog } from '../pipeline/failure-log.js';
import { loggableReason } from '../pipeline/loggable-error.js';
import type { FailedEvent } from '../pipeline/message-events.js';
import type { BrokerEvent } from './events.js';

/** Logs the events that someone should hear of. */
export function logEvent(log: Log, failures: FailureLog, event: BrokerEvent): void {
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
      return log.warn(
        `The circuit breaker has paused ${quote(event.queue)}: ${sentence(loggableReason(event.error))}`,
      );
    case 'partitionsChanged':
      return log.log(
        `This instance now has the partitions [${event.partitions.join(', ')}] of ${quote(event.queue)}.`,
      );
    case 'circuitClosed':
      return log.log(`The circuit breaker has resumed ${quote(event.queue)}.`);
    case 'quit':
      return log.log(`Stopped consuming from ${quote(event.queue)}, as a message on its quit queue asked.`);
    case 'failed':
      return failures.failed(event.message, event.error, handlerOf(event));
    case 'retried':
      return failures.settled(event.message, event.error, 'retried', `runs again in ${event.delay} ms`);
    case 'parked':
      return failures.settled(
        event.message,
        event.error,
        'parked',
        `is parked in ${quote(event.errorQueue)}`,
      );
    case 'closed':
      return failures.flush();
    default:
  }
}

function endsOnlyItsChannel(error: unknown): boolean {
  return error instanceof ChannelError || wentUnanswered(error) || describeThrown(error).code === 'CANCELLED';
}

function handlerOf({ message, error }: FailedEvent): string | undefined {
  return describeThrown(error).code === 'NO_HANDLER' ? undefined : deliveryOf(message).pipeline.label;
}
