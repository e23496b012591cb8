import type { Channel } from './channel.js';
import type { Connection } from './connection.js';
import { ChannelError } from './errors.js';

/** Runs `work` on a channel of its own, so that a refusal harms nothing else. It waits if too many are open, so calls must not nest. */
export async function withChannel<T>(
  connection: Connection,
  work: (channel: Channel) => Promise<T>,
): Promise<T> {
  await connection.loans.take();
  let channel: Channel | undefined;
  try {
    channel = await connection.openChannel();
    return await work(channel);
  } finally {
    await channel?.close();
    connection.loans.giveBack();
  }
}

/** Like `withChannel`, but it resolves with the broker's refusal, or with nothing if `work` has succeeded. */
export async function refusalOf(
  connection: Connection,
  work: (channel: Channel) => Promise<unknown>,
): Promise<ChannelError | undefined> {
  try {
    await withChannel(connection, work);
    return undefined;
  } catch (error) {
    if (error instanceof ChannelError) return error;
    throw error;
  }
}
