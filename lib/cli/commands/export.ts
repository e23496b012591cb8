import { quote } from '../../common/text.js';
import { recordLine } from '../../queues/record-line.js';
import { recordOf } from '../../queues/record.js';
import { ResolvedQueue } from '../../queues/resolved-queue.js';
import { Scan } from '../../queues/scan.js';
import type { Command } from '../command.js';
import { messages } from '../present.js';

export const exportQueue: Command = {
  name: 'export',
  operands: ['<queue>'],
  summary: 'Write every ready message of a queue as a line of JSON, and leave them there',
  options: ['spend-deliveries'],
  examples: ['export orders.error > parked.jsonl'],

  async run([name], values, context) {
    const { terminal } = context;
    await context.queue(name);
    const queue = new ResolvedQueue(context.queueAccess, name, false);
    const scan = await Scan.open(queue, {
      mayCount: values['spend-deliveries'] === true,
      signal: terminal.signal,
    });
    let count = 0;
    try {
      for (let delivery = await scan.next(); delivery; delivery = await scan.next()) {
        if (delivery.bodySkipped) throw delivery.error!;
        await terminal.print([recordLine(recordOf(delivery))]);
        terminal.progress(++count, scan.total);
      }
    } finally {
      const share = count < scan.total ? `only ${count} of ${messages(scan.total)}` : messages(count);
      if (terminal.outputError?.code !== 'EPIPE') terminal.note(`Exported ${share} from ${quote(name)}.`);
      await scan.close();
    }
    if (scan.heldBack > 0)
      throw new Error(`The export lacks ${messages(scan.heldBack)} that the broker holds back.`);
  },
};
