import type { Delivery } from '../../client/delivery.js';
import { hasReplyCode } from '../../client/errors.js';
import { quote } from '../../common/text.js';
import { deferred } from '../../common/waiting.js';
import { ReplyCode } from '../../protocol/frames.js';
import { readerFor } from '../../queues/reader.js';
import { ResolvedQueue } from '../../queues/resolved-queue.js';
import { positiveNumber, UsageError } from '../arguments.js';
import type { Command } from '../command.js';
import { MESSAGE_COLUMNS, messageDetails, messageJson, messageRow, table } from '../present.js';

/** A reader that falls behind misses the oldest messages, instead of filling the broker. */
const QUEUE_ARGUMENTS = {
  'x-queue-type': 'classic',
  'x-max-length': 10_000,
  'x-max-length-bytes': 256 * 1024 * 1024,
};
const PREFETCH = 50;
const COLUMN_WIDTHS = [20, 36, 24];

export const tail: Command = {
  name: 'tail',
  operands: ['<exchange>', '[key...]'],
  summary: 'Show what is published to an exchange from now on. The key defaults to #',
  options: ['limit', 'full'],
  examples: [
    'tail shop',
    "tail shop 'order.*' 'invoice.*' --json",
    'tail shop order.placed --limit 1 --full',
  ],

  async run([exchange, ...given], values, context) {
    const { terminal } = context;
    const limit = positiveNumber(values, 'limit') ?? Infinity;
    if (exchange === '')
      throw new UsageError('The default exchange takes no bindings. Use peek on the queue.');
    const keys = given.length > 0 ? given : ['#'];
    const channel = await (await context.consuming()).openChannel();
    const { queue } = await channel.declareQueue('', { exclusive: true, arguments: QUEUE_ARGUMENTS });
    try {
      for (const key of keys) await channel.bindQueue(queue, exchange, key);
    } catch (cause) {
      if (!hasReplyCode(cause, ReplyCode.notFound)) throw cause;
      throw new Error(`There is no exchange ${quote(exchange)}. Check its name and the virtual host.`, {
        cause,
      });
    }

    const read = readerFor(new ResolvedQueue(context.runtime.queueAccess, queue, false));
    const ended = deferred<Error | undefined>();
    let shown = 0;
    const show = async (delivery: Delivery): Promise<void> => {
      if (shown === limit) return;
      const message = await read(delivery);
      shown++;
      if (values.json) await terminal.print([messageJson(message)]);
      else if (values.full) await terminal.print(messageDetails(message, shown));
      else {
        const rows = [...(shown === 1 ? [MESSAGE_COLUMNS] : []), messageRow(message)];
        await terminal.print(table(rows, terminal.width, COLUMN_WIDTHS));
      }
      channel.ack(delivery.deliveryTag);
      if (shown === limit) ended.resolve(undefined);
    };
    let showing = Promise.resolve();
    const onMessage = (delivery: Delivery): void => {
      showing = showing.then(() => show(delivery)).catch(ended.resolve);
    };
    // Going on after a reconnect would hide the gap.
    channel.on('close', ended.resolve);
    await channel.qos(PREFETCH);
    await channel.consume(queue, onMessage, {
      onCancel: () => ended.resolve(new Error('The broker has deleted the queue that tail was reading.')),
    });
    const hint = given.length > 0 ? '' : ' A direct exchange needs its exact keys.';
    terminal.note(`Listening to ${quote(exchange)} for ${keys.map(quote).join(', ')}.${hint} Ctrl+C stops.`);
    const failure = await terminal.unlessStopped(ended.promise);
    if (failure) throw failure;
  },
};
