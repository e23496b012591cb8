import { PublishError } from '../../client/errors.js';
import { reasonOf } from '../../common/thrown.js';
import { sleep } from '../../common/waiting.js';
import { describeMessage } from '../../pipeline/describe-message.js';
import type { Message } from '../../pipeline/message.js';
import { delayAfter } from '../../pipeline/retry-policy.js';
import { EncodeError, PermanentError } from '../../protocol/errors.js';
import { failedWith } from './copy-sender.js';
import { deliveryOf } from './delivery.js';

// The delivery is unacked all the while, so the waits must stay far below the broker's consumer timeout.
const LONGEST_WAIT = 30_000;
const GIVE_UP_AFTER = 120_000;

/** `messageId` is that of an earlier try which may have arrived, so that consumers can tell the two for one message. */
export type ResultPublish = (messageId?: string) => Promise<unknown>;

/**
 * Publishes what a handler has returned for these messages. The handler's work is done, so a publish that fails is
 * tried again by itself, with the route's waits. If that does not help, the messages are parked.
 */
export async function publishResult(
  messages: readonly Message[],
  publishes: readonly ResultPublish[],
): Promise<void> {
  const first = messages[0]!;
  // Under an inbox the result is part of the work: if it is not stored, all rolls back and runs again.
  if (first.tx) {
    for (const publish of publishes) await publish();
    return;
  }
  // A message whose handler has asked for a retry is to run again in any case.
  const handled = messages.filter(({ status }) => status === 'ack').map(deliveryOf);
  first.throwIfAborted();
  for (const { facts } of handled) facts.resultUnpublished = true;
  const results = await Promise.allSettled(publishes.map((publish) => keepTrying(first, publish)));
  const failure = results.find((result) => result.status === 'rejected');
  if (failure) {
    for (const { message } of handled) message.park(failure.reason);
    throw failure.reason;
  }
  for (const { facts } of handled) facts.resultUnpublished = false;
}

async function keepTrying(message: Message, publish: ResultPublish): Promise<void> {
  const { retryPolicy: policy, context } = message;
  const deadline = performance.now() + GIVE_UP_AFTER;
  const { hurried } = deliveryOf(message).session;
  let messageId: string | undefined;
  for (let attempt = 1; ; attempt++) {
    const lastTry = attempt >= policy.attempts || (attempt > 1 && hurried.aborted);
    try {
      await publish(messageId);
      return;
    } catch (error) {
      if (error instanceof PublishError) messageId ??= error.messageId;
      if (lastTry || performance.now() > deadline || isHopeless(error)) throw error;
      const wait = Math.min(delayAfter(attempt, policy), LONGEST_WAIT);
      context.logger.warn(
        `${describeMessage(message)} was handled, but its result was not published. That is tried again in ${wait} ms: ${reasonOf(error)}`,
      );
      await sleep(wait, hurried);
      message.throwIfAborted();
    }
  }
}

function isHopeless(error: unknown): boolean {
  return (
    error instanceof PermanentError || error instanceof EncodeError || failedWith(error, 'PUBLISH_INVALID')
  );
}
