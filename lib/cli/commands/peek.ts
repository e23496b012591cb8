import { quote } from '../../common/text.js';
import { positiveNumber } from '../arguments.js';
import type { Command } from '../command.js';
import {
  MESSAGE_COLUMNS,
  messageDetails,
  messageJson,
  messageRow,
  messages,
  MORE_HINT,
  table,
} from '../present.js';

/** A longer table is printed in parts, each aligned on its own. */
const MOST_ROWS = 1000;

export const peek: Command = {
  name: 'peek',
  operands: ['<queue>'],
  summary: 'Show the first 10 messages of a queue, and leave them there',
  options: ['limit', 'full', 'spend-deliveries'],
  examples: ['peek orders', 'peek orders --limit 1 --full', 'peek orders --limit 100 --json'],

  async run([name], values, context) {
    const { terminal } = context;
    const limit = positiveNumber(values, 'limit') ?? 10;
    const queue = await context.queue(name);
    const total = await queue.sizeUnderLock(terminal.signal);
    const rows: string[][] = [];
    const flush = (): Promise<void> =>
      terminal.print(table([MESSAGE_COLUMNS, ...rows.splice(0)], terminal.width));
    let shown = 0;
    for await (const message of queue) {
      terminal.signal.throwIfAborted();
      shown++;
      if (values.json) await terminal.print([messageJson(message)]);
      else if (values.full) await terminal.print(messageDetails(message, shown));
      else rows.push(messageRow(message));
      if (rows.length === MOST_ROWS) await flush();
      if (shown === limit) break;
    }
    if (rows.length > 0) await flush();
    const more = shown === limit && shown < total ? ` ${MORE_HINT}` : '';
    if (more || !values.json)
      terminal.note(`Showed ${shown} of ${messages(Math.max(shown, total))} ready in ${quote(name)}.${more}`);
  },
};
