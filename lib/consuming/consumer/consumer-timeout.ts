import { clearInterval, setInterval } from 'node:timers';
import type { ConsumeOptions } from '../../client/channel-options.js';
import { LONGEST_TIMER } from '../../common/waiting.js';
import { AmqpError } from '../../protocol/errors.js';
import type { QueueTraits } from './return-policy.js';
import type { ConsumerSession } from './session.js';

// At a consumer timeout RabbitMQ 4.3 takes back only the overdue message, and activates the next consumer while this one
// still holds those behind it. So an ordered route turns the broker's timeout off, and closes its channel in time itself.

const ARGUMENT = 'x-consumer-timeout';

export function timeoutBreaksOrder({ type, release }: Pick<QueueTraits, 'type' | 'release'>): boolean {
  return type === 'quorum' && release.timeoutReturnsOneMessage;
}

export function withoutBrokerTimeout(options: ConsumeOptions): ConsumeOptions {
  return { ...options, arguments: { ...options.arguments, [ARGUMENT]: LONGEST_TIMER } };
}

/** Gives up the session when its oldest delivery has been unsettled for `timeout`. */
export function enforceTimeout(session: ConsumerSession, timeout: number): void {
  const check = (): void => {
    const oldest = session.unsettled.first;
    if (!oldest || performance.now() - oldest.arrivedAt < timeout) return;
    session.abandon(
      new AmqpError('CANCELLED', `A message stayed unsettled past the consumer timeout of ${timeout} ms.`),
    );
  };
  const timer = setInterval(check, Math.min(timeout / 10, 10_000)).unref();
  session.voided.addEventListener('abort', () => clearInterval(timer));
}
