import { quote } from '../../common/text.js';
import type { Command } from '../command.js';
import { messages } from '../present.js';

export const purge: Command = {
  name: 'purge',
  operands: ['<queue>'],
  summary: 'Delete every ready message of a queue',
  options: ['yes'],
  examples: ['purge orders', 'purge orders.error --yes'],

  async run([name], _, session) {
    const queue = await session.queue(name);
    await session.confirm(`delete all messages in ${quote(name)} for good (${await queue.size()} now)`);
    session.terminal.signal.throwIfAborted();
    const deleted = await queue.clear();
    await session.report({ queue: name, deleted }, [`Deleted ${messages(deleted)} from ${quote(name)}.`]);
  },
};
