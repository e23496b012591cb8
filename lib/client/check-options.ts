import * as v from 'valibot';
import { suggest } from '../common/suggest.js';
import { printable } from '../common/text.js';
import { reasonOf } from '../common/thrown.js';
import { LONGEST_TIMER } from '../common/waiting.js';
import { describeValue } from '../protocol/byte-writer.js';
import { ConfigError } from '../protocol/errors.js';
import type { FieldTable } from '../protocol/field.js';
import { encodeTable } from '../protocol/table-writer.js';

export function wholeNumber(min: number, max = Number.MAX_SAFE_INTEGER): v.GenericSchema<number> {
  const range = max === Number.MAX_SAFE_INTEGER ? `of ${min} or more` : `from ${min} to ${max}`;
  return v.custom(
    (value) => Number.isInteger(value) && (value as number) >= min && (value as number) <= max,
    `a whole number ${range}`,
  );
}

export const duration = wholeNumber(0, LONGEST_TIMER);
export const positiveDuration = wholeNumber(1, LONGEST_TIMER);
export const callback = v.custom((value) => typeof value === 'function', 'a function');
export const shortString = v.custom<string>(
  (value) => typeof value === 'string' && Buffer.byteLength(value) <= 255 && value.isWellFormed(),
  'a string of at most 255 bytes',
);

export const fieldTable = v.pipe(
  v.unknown(),
  v.rawCheck(({ dataset, addIssue }) => {
    try {
      encodeTable(dataset.value as FieldTable);
    } catch (error) {
      addIssue({ message: `an AMQP table (${reasonOf(error)})` });
    }
  }),
);

export function oneOrMany(item: v.GenericSchema): v.GenericSchema {
  return v.lazy((value) => (Array.isArray(value) ? v.array(item) : item));
}

/** An object whose keys are all optional, and which refuses other keys while naming the nearest known one. */
export function optionsObject(entries: v.ObjectEntries, required: v.ObjectEntries = {}): v.GenericSchema {
  const known = Object.keys({ ...required, ...entries });
  const optional = Object.entries(entries).map(([key, schema]) => [
    key,
    v.optional(schema as v.GenericSchema),
  ]);
  return v.strictObject({ ...required, ...Object.fromEntries(optional) } as v.ObjectEntries, (issue) => {
    if (issue.expected === 'never') return `!is not an option. ${suggestOption(String(issue.input), known)}`;
    return issue.expected === 'Object' ? 'an object' : '!is required.';
  });
}

/** What other libraries call an option, and its name here. */
const FALSE_FRIENDS: ReadonlyMap<string, string> = new Map([
  ['routingKey', 'to'],
  ['queue', 'from'],
  ['retries', 'retry'],
  ['prefetchCount', 'prefetch'],
]);

function suggestOption(word: string, known: readonly string[]): string {
  const meant = FALSE_FRIENDS.get(word);
  return suggest(meant !== undefined && known.includes(meant) ? meant : word, known);
}

/** Throws one `ConfigError` that lists every problem, if there are any. */
export function refuse(where: string, problems: readonly string[]): void {
  if (problems.length === 0) return;
  throw new ConfigError(`${where}:${problems.length === 1 ? ' ' : '\n- '}${problems.join('\n- ')}`);
}

/**
 * Checks options against a schema. A schema's message names what was expected ("a function"),
 * or starts with `!` to finish the sentence by itself.
 */
export function checkOptions(schema: v.GenericSchema, options: unknown, where: string): void {
  const { issues = [] } = v.safeParse(schema, options, { message: (issue) => issue.expected ?? 'valid' });
  refuse(where, issues.map(describeIssue));
}

function describeIssue(issue: v.BaseIssue<unknown>): string {
  const path = printable(v.getDotPath(issue) ?? '');
  const subject = path || 'the options';
  if (issue.message.startsWith('!')) return `${subject} ${issue.message.slice(1)}`;
  // A misplaced URL or password can turn up under any key, so only harmless values are shown.
  const { input } = issue;
  const secret = /url|password|tls/i.test(path);
  const harmless =
    typeof input === 'string' ? path !== '' && /^[\w.-]*$/.test(input) : typeof input !== 'object';
  const got = !secret && harmless ? `, not ${describeValue(input)}` : '';
  return `${subject} must be ${issue.message}${got}.`;
}
