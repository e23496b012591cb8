import type { Connection } from '../../client/connection.js';
import { refusalOf, withChannel } from '../../client/with-channel.js';
import type { Log } from '../../common/log.js';
import { quote } from '../../common/text.js';
import { retryQueueArguments } from '../../pipeline/stored-format.js';
import { declareDueExchange } from '../../publishing/due-exchange.js';
import { conflictIn, isQueueQuota, isUnavailableQueue } from '../../rabbitmq/replies.js';
import { probeQueueType } from '../../topology/probe.js';
import type { ConsumedQueue } from '../consumer/consumed-queue.js';

interface RetryQueue {
  name: string;
  delay: number;
  home: ConsumedQueue;
}

const CLASSIC = { quorum: false, keepsKey: false };

/**
 * Declares the safest retry queue that the broker and this login allow. A queue that exists is used as it is.
 * Resolves with the exchange that leads into it: a fanout of the same name, or else the default exchange.
 */
export async function declareRetryQueue(
  connection: Connection,
  queue: RetryQueue,
  log: Log,
): Promise<string> {
  const { name, delay, home } = queue;
  if (home.plan.temporary) {
    const options = { exclusive: true, arguments: retryQueueArguments(home.name, delay, CLASSIC) };
    await withChannel(connection, (channel) => channel.declareQueue(name, options));
    return '';
  }
  const quorum = home.release.hasAtLeastOnceDeadLettering;
  const keepsKey = (await declareDueExchange(connection, home.name)) !== undefined;
  const kinds = [
    ...(keepsKey ? [{ quorum, keepsKey }] : []),
    ...(quorum ? [{ quorum, keepsKey: false }] : []),
    CLASSIC,
  ];
  let refusal: Error | undefined;
  for (const kind of kinds) {
    const options = { arguments: retryQueueArguments(home.name, delay, kind) };
    refusal = await refusalOf(connection, (channel) => channel.declareQueue(name, options));
    if (conflictIn(refusal)) {
      if ((await probeQueueType(connection, name)) === 'classic') warnOfClassic(queue, EXISTS, log);
      return '';
    }
    if (isQueueQuota(refusal) || isUnavailableQueue(refusal)) break;
    if (refusal) continue;
    if (!kind.quorum)
      warnOfClassic(queue, 'This broker has no quorum queue that would keep the message.', log);
    return kind.keepsKey ? declareEntrance(connection, name) : '';
  }
  throw refusal!;
}

const EXISTS = 'Delete it while it is empty, and the app declares a quorum queue in its place.';

async function declareEntrance(connection: Connection, name: string): Promise<string> {
  const refusal = await refusalOf(connection, async (channel) => {
    await channel.declareExchange(name, 'fanout');
    await channel.bindQueue(name, name);
  });
  return refusal ? '' : name;
}

function warnOfClassic({ name, home }: RetryQueue, advice: string, log: Log): void {
  log.warnOnce(
    `classic ${name}`,
    `${quote(name)} is a classic queue, which loses a retry that falls due while ${quote(home.name)} is full or unavailable. ${advice}`,
  );
}
