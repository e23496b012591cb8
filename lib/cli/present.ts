import { cut, printable } from '../common/text.js';
import { describeThrown } from '../common/thrown.js';
import type { Message } from '../pipeline/message.js';
import type { Causes } from '../queues/causes.js';
import { PROPERTIES, toJson } from '../queues/message-text.js';
import { readableBody } from '../queues/text-search.js';

/** A message for `--json`. An integer past 2^53 is a number in the body, as it was sent, and text in a header. */
export function messageJson(message: Message): string {
  const record = {
    ...Object.fromEntries(PROPERTIES.map((name) => [name, message[name]])),
    headers: JSON.parse(toJson(message.headers, 'text')) as unknown,
    raw: message.raw.toString('base64'),
    decodeError: message.error === undefined ? undefined : describeThrown(message.error).message,
  };
  try {
    return toJson({ ...record, body: Buffer.isBuffer(message.body) ? undefined : message.body });
  } catch {
    return toJson({ ...record, decodeError: 'The body is nested too deep to print.' });
  }
}

function timeOf({ timestamp }: Message): string {
  const date = new Date((timestamp ?? NaN) * 1000);
  return Number.isNaN(date.getTime()) ? String(timestamp ?? '-') : date.toISOString().replace('.000', '');
}

export const MORE_HINT = 'Raise --limit for more, or save them all with export.';

export const MESSAGE_COLUMNS = ['TIME', 'ID', 'ROUTING KEY', 'BODY'];

export function messageRow(message: Message): string[] {
  const mark = message.error === undefined ? '' : '(undecodable) ';
  return [
    timeOf(message),
    message.messageId ?? '-',
    message.routingKey,
    mark + cut(readableBody(message), 500),
  ];
}

/**
 * Everything about a message. Lines of the message's own text are indented, so that they cannot pass for another field.
 */
export function messageDetails(message: Message, position: number): string[] {
  const fields: [string, unknown][] = [
    ...PROPERTIES.map((name): [string, unknown] => [
      name,
      name === 'timestamp' && message.timestamp !== undefined ? timeOf(message) : message[name],
    ]),
    ...Object.entries(message.headers).map(([name, value]): [string, unknown] => [`header ${name}`, value]),
    ['undecodable', message.error === undefined ? undefined : describeThrown(message.error).message],
    ['body', readableBody(message)],
  ];
  const rows = fields.flatMap(([name, value]) => {
    if (value === undefined) return [];
    const lines = (typeof value === 'string' ? value || '""' : toJson(value)).split(/\r?\n/);
    return lines.map((line, index) => [index === 0 ? `  ${name}` : '', line]);
  });
  return [`Message ${position}`, ...table(rows, Infinity), ''];
}

export function causeLines(causes: Causes, width: number): string[] {
  if (causes.count === 0) return [];
  const short = (time: string | null): string => time?.replace(/\.\d+Z$/, 'Z') ?? '-';
  const rows = causes
    .list()
    .map(({ count, name, message, first, last }) => [
      String(count),
      short(first),
      short(last),
      message ? `${name}: ${message}` : name,
    ]);
  return table([['COUNT', 'FIRST', 'LAST', 'CAUSE'], ...rows], width);
}

const WIDEST_COLUMN = 40;
const NARROWEST_LAST_COLUMN = 40;

/** Aligns the columns. The last takes what is left of `width`. */
export function table(rows: readonly string[][], width: number, least: readonly number[] = []): string[] {
  const cells = rows.map((row) => row.map(printable));
  const widths = (cells[0] ?? []).slice(0, -1).map((_, column) => {
    const widest = cells.reduce((most, row) => Math.max(most, row[column]!.length), least[column] ?? 0);
    return Math.min(widest, WIDEST_COLUMN);
  });
  const left = widths.reduce((rest, one) => rest - one - 2, width);
  return cells.map((row) =>
    [
      // An id or a key is of no use when it is cut, so a long cell shifts its row instead.
      ...widths.map((one, column) => row[column]!.padEnd(one)),
      cut(row.at(-1)!, Math.max(left, NARROWEST_LAST_COLUMN)),
    ]
      .join('  ')
      .trimEnd(),
  );
}

export function messages(count: number): string {
  return `${count} message${count === 1 ? '' : 's'}`;
}
