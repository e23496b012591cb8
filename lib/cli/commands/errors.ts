import { quote } from '../../common/text.js';
import type { Message } from '../../pipeline/message.js';
import { errorQueueName } from '../../pipeline/stored-format.js';
import { Causes, failureOf } from '../../queues/causes.js';
import { QueueError } from '../../queues/queue-error.js';
import type { ErrorQueueHandle } from '../../queues/queue-handle.js';
import type { RemovalOptions } from '../../queues/removal.js';
import { positiveNumber, UsageError, type Values } from '../arguments.js';
import type { Command } from '../command.js';
import { FILTER_OPTIONS, filterFrom } from '../filter.js';
import { causeLines, messageDetails, messageJson, messages, MORE_HINT } from '../present.js';
import type { CommandContext } from '../command-context.js';

/** The parked messages that a command line chooses. */
interface Selection {
  errors: ErrorQueueHandle;
  total: number;
  limit: number | undefined;
  /** Call this once for each message, because each call also advances the progress line. */
  chooses(this: void, message: Message): boolean;
  /** The same selection, with a progress line that starts from 0. */
  again(): Selection;
  /** The options of a removal, whose count then shows in the progress. */
  removal(verb: 'replayed' | 'deleted'): RemovalOptions;
}

async function select(name: string, values: Values, context: CommandContext): Promise<Selection> {
  const { terminal } = context;
  const filter = filterFrom(values);
  const limit = positiveNumber(values, 'limit');
  const queue = await context.queue(name);
  const { errors } = queue;
  // No error queue means no errors, unless the name is wrong. A temporary route has nothing but its error queue.
  const total = await (
    await context.queue(errors.name)
  )
    .sizeUnderLock(terminal.signal)
    .catch(async (error: unknown) => {
      if (!(error instanceof QueueError && error.code === 'QUEUE_NOT_FOUND')) throw error;
      await queue.size();
      if (name.endsWith(errorQueueName(''))) {
        throw new UsageError(`${quote(name)} is an error queue. Name the queue itself, without ".error".`);
      }
      return 0;
    });
  const again = (): Selection => {
    let read = 0;
    let outcome = '';
    const chooses = (message: Message): boolean => {
      terminal.progress(++read, total, outcome);
      return filter(message);
    };
    const removal = (verb: string): RemovalOptions => ({
      limit,
      signal: terminal.signal,
      onProgress: (count) => (outcome = `, ${verb} ${count}`),
    });
    return { errors, total, limit, chooses, again, removal };
  };
  return again();
}

async function* chosen(
  { errors, limit, chooses }: Selection,
  { terminal }: CommandContext,
): AsyncGenerator<Message> {
  let count = 0;
  for await (const message of errors) {
    terminal.signal.throwIfAborted();
    if (!chooses(message)) continue;
    yield message;
    count++;
    if (count === limit) return;
  }
}

async function causesOf(selection: Selection, context: CommandContext): Promise<Causes> {
  const causes = new Causes();
  for await (const message of chosen(selection, context)) causes.add(failureOf(message));
  return causes;
}

/** Asks about the messages that are chosen now, and narrows the selection to those. */
async function confirmDeletion(selection: Selection, context: CommandContext): Promise<Selection> {
  const { errors, total } = selection;
  const causes = await causesOf(selection, context);
  const { count } = causes;
  const newest = Math.max(...causes.list().map(({ last }) => (last === null ? -Infinity : Date.parse(last))));
  const which = count < total ? `${messages(count)} of the ${total}` : `all of the ${messages(count)}`;
  if (count > 0) await context.confirm(`delete for good ${which} in ${quote(errors.name)}`);
  const again = selection.again();
  const chooses = (message: Message): boolean =>
    again.chooses(message) && !(failureOf(message).time > newest);
  return { ...again, limit: count, chooses };
}

async function summarize(
  selection: Selection,
  context: CommandContext,
  intent?: 'replay' | 'delete',
): Promise<void> {
  const { errors, total } = selection;
  const causes = await causesOf(selection, context);
  const { count } = causes;
  const share = `${count < total ? `${count} of ` : ''}${messages(Math.max(count, total))}`;
  const listed = causes.list().map(({ ids: _, ...cause }) => cause);
  const where = `parked in ${quote(errors.name)}`;
  await context.report({ queue: errors.name, dryRun: intent && true, total, count, causes: listed }, [
    ...causeLines(causes, context.terminal.width),
    intent ? `Would ${intent} ${share} ${where}. Nothing was changed.` : `${share} ${where}.`,
  ]);
}

export const errorsSummary: Command = {
  name: 'errors',
  operands: ['<queue>'],
  summary: 'Count the messages parked in <queue>.error, by cause',
  options: [...FILTER_OPTIONS, 'limit', 'spend-deliveries'],
  examples: ['errors orders', 'errors orders --since 2h --json'],

  async run([name], values, context) {
    await summarize(await select(name, values, context), context);
  },
};

export const errorsShow: Command = {
  name: 'errors show',
  operands: ['<queue>'],
  summary: 'Show the first 10 parked messages in full, and leave them there',
  options: errorsSummary.options,
  examples: ['errors show orders --error timeout', 'errors show orders --id 42 --json'],

  async run([name], values, context) {
    const { terminal } = context;
    const selection = await select(name, values, context);
    selection.limit ??= 10;
    let shown = 0;
    for await (const message of chosen(selection, context)) {
      shown++;
      await terminal.print(values.json ? [messageJson(message)] : messageDetails(message, shown));
    }
    const total = messages(Math.max(shown, selection.total));
    const isCut = shown === selection.limit && shown < selection.total;
    const more = isCut ? ` ${MORE_HINT}` : '';
    if (isCut || !values.json)
      terminal.note(`Showed ${shown} of ${total} parked in ${quote(selection.errors.name)}.${more}`);
  },
};

export const errorsReplay: Command = {
  name: 'errors replay',
  operands: ['<queue>'],
  summary: 'Send parked messages back to their own queue, with a fresh attempt count',
  options: [...errorsSummary.options, 'dry-run'],
  examples: [
    'errors replay orders --error timeout --dry-run',
    'errors replay orders --error timeout --since 2h',
    'errors replay orders --limit 1',
  ],

  async run([name], values, context) {
    const selection = await select(name, values, context);
    if (values['dry-run']) return summarize(selection, context, 'replay');
    const { errors, chooses } = selection;
    await context.publishing();
    const replayed = await errors.replay(chooses, selection.removal('replayed'));
    await context.report({ queue: errors.name, replayed }, [
      `Replayed ${messages(replayed)} from ${quote(errors.name)}.`,
    ]);
  },
};

export const errorsDelete: Command = {
  name: 'errors delete',
  operands: ['<queue>'],
  summary: 'Delete parked messages',
  options: [...errorsReplay.options, 'yes'],
  examples: ['errors delete orders --until 30d --dry-run', 'errors delete orders --id 42 --yes'],

  async run([name], values, context) {
    const selection = await select(name, values, context);
    if (values['dry-run']) return summarize(selection, context, 'delete');
    const confirmed = values.yes ? selection : await confirmDeletion(selection, context);
    const { errors, chooses, limit } = confirmed;
    const deleted = await errors.delete(chooses, { ...confirmed.removal('deleted'), limit });
    await context.report({ queue: errors.name, deleted }, [
      `Deleted ${messages(deleted)} from ${quote(errors.name)}.`,
    ]);
  },
};
