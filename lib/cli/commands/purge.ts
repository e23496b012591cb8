import { quote } from '../../common/text.js';
import type { Command } from '../command.js';
import { messages } from '../present.js';

export const purge: Command = {
  name: 'purge',
  operands: ['<queue>'],
  summary: 'Delete every ready message of a queue',
  options: ['yes'],
  examples: ['purge orders', 'purge orders.error --yes'],

  async run([name], values, context) {
    const { signal } = context.terminal;
    const queue = await context.queue(name);
    const limit = values.yes ? undefined : await queue.sizeUnderLock(signal);
    if (limit !== undefined)
      await context.confirm(`delete all messages in ${quote(name)} for good (${limit} now)`);
    signal.throwIfAborted();
    // A purge would also take what has arrived since the question.
    const deleted = await (limit === undefined ? queue.clear() : queue.deleteOldest({ limit, signal }));
    await context.report({ queue: name, deleted }, [`Deleted ${messages(deleted)} from ${quote(name)}.`]);
  },
};
