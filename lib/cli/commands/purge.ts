import { quote } from '../../common/text.js';
import type { Command } from '../command.js';
import { messages } from '../present.js';

export const purge: Command = {
  name: 'purge',
  operands: ['<queue>'],
  summary: 'Delete every ready message of a queue',
  options: ['yes'],
  examples: ['purge orders', 'purge orders.error --yes'],

  async run([name], _, context) {
    const queue = await context.queue(name);
    await context.confirm(`delete all messages in ${quote(name)} for good (${await queue.size()} now)`);
    context.terminal.signal.throwIfAborted();
    const deleted = await queue.clear();
    await context.report({ queue: name, deleted }, [`Deleted ${messages(deleted)} from ${quote(name)}.`]);
  },
};
