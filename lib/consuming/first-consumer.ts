import { ChannelError, TimeoutError } from '../client/errors.js';
import { quote } from '../common/text.js';
import { reasonOf } from '../common/thrown.js';
import { within } from '../common/waiting.js';
import { isRefusal } from '../pool/dialer.js';
import { AmqpError, LimitError } from '../protocol/errors.js';
import { isInExclusiveUse, mayPass } from '../rabbitmq/replies.js';
import { isLasting } from '../topology/topology.js';
import type { Feed } from './feed.js';

/** Waits until a starting subscription consumes or stands by, and throws what waiting cannot mend. */
export async function awaitFirstConsumer(
  subscription: { readonly queue: string; readonly problem: Error | undefined },
  feed: Feed,
  timeout: number,
): Promise<void> {
  let expired = false;
  const refused = (): boolean =>
    (feed.error instanceof ChannelError && !mayPass(feed.error)) || feed.error instanceof LimitError;
  const fatal = (): boolean =>
    isRefusal(subscription.problem) || isLasting(subscription.problem) || refused();
  // Another instance has the queue, and this one stands by.
  const standingBy = (): boolean => isInExclusiveUse(feed.error);
  const reached = feed.reached(() => expired || standingBy() || fatal());
  await within(timeout, reached, () => {
    expired = true;
  });
  const { problem: cause } = subscription;
  if (feed.consuming || standingBy() || !(expired || fatal())) return;
  const what = `Cannot consume from ${quote(subscription.queue)}`;
  if (expired) {
    const why = cause ? reasonOf(cause) : 'the broker did not answer.';
    throw new TimeoutError('STARTUP_TIMEOUT', `${what} within startupTimeout: ${why}`, { cause });
  }
  throw refused() ? new AmqpError('SUBSCRIBE_FAILED', `${what}. ${reasonOf(cause)}`, { cause }) : cause!;
}
