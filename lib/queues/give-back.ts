import type { Channel } from '../client/channel.js';
import { LONGEST_ORDERED_NACK, QUORUM_BURST } from '../rabbitmq/quorum-queue.js';
import { PATIENCE } from './traits.js';

/** The unsettled deliveries of a channel, oldest first: the tag of each, and the page that it came in, if any. */
export type Held = Map<number, number | undefined>;

interface Run {
  lastTag: number;
  length: number;
}

/**
 * Returns messages to a quorum queue, which serves them in the order in which they come back. Resolves with the number
 * of ready messages before and after.
 */
export async function giveBackInOrder(
  channel: Channel,
  queue: string,
  held: Held,
  paced: boolean,
): Promise<{ before: number; after: number }> {
  const runs = runsOf(held);
  const before = await readyIn(channel, queue);
  let count = before;
  for (let start = 0; start < runs.length; start += QUORUM_BURST) {
    let expected = count;
    for (const { lastTag, length } of runs.slice(start, start + QUORUM_BURST)) {
      // Unlike a reject or a closed channel, a nack does not count as a failed delivery on RabbitMQ 4.3.
      channel.nack(lastTag, { multiple: length > 1 });
      expected += length;
    }
    count = await (paced ? awaitReady(channel, queue, expected) : readyIn(channel, queue));
    paced &&= count >= expected;
  }
  return { before, after: count };
}

/**
 * Returns messages to a classic queue, which puts each in its old place. Closing the channel would do that too, but the
 * queue answers a count ahead of its other work, so the next look could find it empty.
 */
export async function giveBackAtOnce(channel: Channel, queue: string, held: Held): Promise<void> {
  const lastTag = [...held.keys()].at(-1);
  if (lastTag === undefined) return;
  const expected = (await readyIn(channel, queue)) + held.size;
  channel.nack(lastTag, { multiple: true });
  await awaitReady(channel, queue, expected);
}

async function readyIn(channel: Channel, queue: string): Promise<number> {
  return (await channel.declareQueue(queue, { passive: true })).messageCount;
}

/** Resolves with the last count. That stays below `expected` if messages expire or are taken meanwhile. */
async function awaitReady(channel: Channel, queue: string, expected: number): Promise<number> {
  const deadline = performance.now() + PATIENCE;
  let count = await readyIn(channel, queue);
  while (count < expected && performance.now() < deadline) count = await readyIn(channel, queue);
  return count;
}

function runsOf(held: Held): Run[] {
  const runs: Run[] = [];
  let lastPage: number | undefined;
  for (const [tag, page] of held) {
    const run = runs.at(-1);
    if (run && page !== undefined && page === lastPage && run.length < LONGEST_ORDERED_NACK) {
      run.lastTag = tag;
      run.length++;
    } else {
      runs.push({ lastTag: tag, length: 1 });
    }
    lastPage = page;
  }
  return runs;
}
