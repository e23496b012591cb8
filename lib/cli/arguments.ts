import { parseArgs } from 'node:util';
import { suggest } from '../common/suggest.js';
import { quote } from '../common/text.js';
import { reasonOf } from '../common/thrown.js';

/** The command line itself is wrong, and nothing was done. */
export class UsageError extends Error {}

interface Option {
  type: 'string' | 'boolean';
  short?: string;
  multiple?: boolean;
  /** What the help calls the option's value. */
  value?: string;
  help: string;
}

export const OPTIONS = {
  url: {
    type: 'string',
    short: 'u',
    value: 'URL',
    help: 'Default: AMQP_URL, else RABBITMQ_URL, else amqp://localhost',
  },
  timeout: { type: 'string', value: 'MS', help: 'The wait for a connection or an answer. Default: 30000' },
  json: { type: 'boolean', help: 'Print one JSON value per line' },
  help: { type: 'boolean', short: 'h', help: 'Show the options and examples of a command' },
  version: { type: 'boolean', help: 'Show the version' },
  management: {
    type: 'string',
    value: 'URL',
    help: "The management plugin's address. The login and virtual host are those of --url",
  },
  port: { type: 'string', value: 'PORT', help: 'Listen on this port of 127.0.0.1. Default: a free one' },
  'announce-exchange': {
    type: 'string',
    value: 'NAME',
    help: "What the app's naming makes of nest-instances",
  },
  redact: {
    type: 'string',
    multiple: true,
    value: 'NAME',
    help: 'Hide the fields and headers of this name; can be repeated',
  },
  edit: { type: 'boolean', help: 'Allow changing a body before its replay' },
  limit: { type: 'string', short: 'n', value: 'N', help: 'Stop after this many messages' },
  full: { type: 'boolean', help: 'Show every property and header, and the whole body' },
  yes: { type: 'boolean', short: 'y', help: 'Do not ask before deleting' },
  'dry-run': { type: 'boolean', help: 'Show what would be chosen, and change nothing' },
  'spend-deliveries': {
    type: 'boolean',
    help: 'Look at a quorum queue, though that can count towards its delivery limit',
  },
  error: {
    type: 'string',
    value: 'TEXT',
    help: 'Only those whose error name or message contains this, in any case',
  },
  id: { type: 'string', multiple: true, value: 'ID', help: 'Only this message id; can be repeated' },
  'routing-key': {
    type: 'string',
    value: 'PATTERN',
    help: 'Only those first published with such a key; * and # as in a topic',
  },
  body: { type: 'string', value: 'TEXT', help: 'Only those whose body contains this' },
  since: {
    type: 'string',
    value: 'TIME',
    help: 'Only those parked from then on: 2030-01-31T08:00Z, or 90s, 15m, 2h, 7d ago',
  },
  until: { type: 'string', value: 'TIME', help: 'Only those parked before then' },
  exchange: {
    type: 'string',
    short: 'e',
    value: 'NAME',
    help: 'Publish to this exchange, with the first argument as the routing key',
  },
  file: {
    type: 'string',
    short: 'f',
    value: 'PATH',
    help: 'Read from this file, and not from standard input',
  },
  header: {
    type: 'string',
    short: 'H',
    multiple: true,
    value: 'NAME=TEXT',
    help: 'Add a header; can be repeated',
  },
  'content-type': {
    type: 'string',
    value: 'TYPE',
    help: 'Default: JSON, text or bytes, whichever the body is',
  },
  type: { type: 'string', value: 'TYPE', help: 'The message type' },
  'message-id': { type: 'string', value: 'ID', help: 'Default: a new one' },
  'correlation-id': { type: 'string', value: 'ID', help: 'The correlation id' },
  'outbox-table': { type: 'string', value: 'NAME', help: 'Default: amqp_outbox' },
  'inbox-table': { type: 'string', value: 'NAME', help: 'Default: amqp_inbox' },
} as const satisfies Record<string, Option>;

export type OptionName = keyof typeof OPTIONS;
export const COMMON_OPTIONS: readonly OptionName[] = ['url', 'timeout', 'json', 'help'];

type ValueOf<O> = O extends { type: 'boolean' } ? boolean : O extends { multiple: true } ? string[] : string;
export type Values = { [Name in OptionName]?: ValueOf<(typeof OPTIONS)[Name]> };

export function parseArguments(args: string[]): { values: Values; positionals: string[] } {
  const { tokens } = parseArgs({ args, options: OPTIONS, strict: false, tokens: true });
  const seen = new Set<string>();
  for (const token of tokens) {
    if (token.kind !== 'option') continue;
    if (!Object.hasOwn(OPTIONS, token.name)) {
      const hint = suggest(
        token.rawName,
        Object.keys(OPTIONS).map((name) => `--${name}`),
      );
      throw new UsageError(
        `There is no option ${quote(token.rawName)}. ${hint.startsWith('Did') ? hint : ''}`.trim(),
      );
    }
    // The last would win, and a filter that is dropped chooses the wrong messages.
    if (seen.has(token.name) && !('multiple' in OPTIONS[token.name as OptionName]))
      throw new UsageError(`--${token.name} can be given only once.`);
    // An unset shell variable must not widen a filter to everything, or choose another broker.
    if (token.value === '') throw new UsageError(`--${token.name} is empty.`);
    seen.add(token.name);
  }
  try {
    return parseArgs({ args, options: OPTIONS, allowPositionals: true });
  } catch (error) {
    throw new UsageError(reasonOf(error).replaceAll('\\n', ' '));
  }
}

export function positiveNumber(values: Values, name: 'limit' | 'timeout' | 'port'): number | undefined {
  const text = values[name];
  if (text === undefined) return undefined;
  if (/^[1-9]\d{0,8}$/.test(text)) return Number(text);
  throw new UsageError(`--${name} must be a whole number from 1 to 999999999.`);
}
