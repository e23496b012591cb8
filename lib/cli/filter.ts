import type { Message } from '../pipeline/message.js';
import { topicMatches, topicWords } from '../protocol/topic.js';
import { failureOf } from '../queues/causes.js';
import { bodyText } from '../queues/message-text.js';
import { finderOf } from '../queues/text-search.js';
import { UsageError, type OptionName, type Values } from './arguments.js';

export const FILTER_OPTIONS: readonly OptionName[] = [
  'error',
  'id',
  'routing-key',
  'type',
  'body',
  'since',
  'until',
];

const UNITS: Record<string, number> = { s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };

/** Whether a parked message fits every filter that was given. */
export function filterFrom(values: Values): (message: Message) => boolean {
  const { id, type, 'routing-key': key } = values;
  const body = values.body === undefined ? undefined : finderOf(values.body, false);
  const error = values.error?.toLowerCase();
  const pattern = key === undefined ? undefined : topicWords(key);
  const [since, until] = [timeOption(values, 'since'), timeOption(values, 'until')];
  return (message) => {
    const failure = failureOf(message);
    return (
      (error === undefined || `${failure.name}: ${failure.message}`.toLowerCase().includes(error)) &&
      (id === undefined || id.some((one) => one === message.messageId)) &&
      (type === undefined || type === message.type) &&
      (pattern === undefined || topicMatches(pattern, topicWords(message.routingKey))) &&
      (since === undefined || failure.time >= since) &&
      (until === undefined || failure.time < until) &&
      (body === undefined || body(bodyText(message)))
    );
  };
}

function timeOption(values: Values, name: 'since' | 'until'): number | undefined {
  const text = values[name];
  if (text === undefined) return undefined;
  const [, amount, unit] = /^(\d+)([smhd])$/.exec(text) ?? [];
  if (unit) return Date.now() - Number(amount) * UNITS[unit]!;
  // Tables show UTC, so a time with no zone is UTC too.
  const [, day, clock = 'T00:00', zone = 'Z'] =
    /^(\d{4}-\d\d-\d\d)(?:(T[\d:.]+)(Z|[+-]\d\d:\d\d)?)?$/.exec(text) ?? [];
  const time = day ? Date.parse(`${day}${clock}${zone}`) : NaN;
  if (!Number.isNaN(time)) return time;
  throw new UsageError(`--${name} must be a time like 2030-01-31T08:00Z, or an age like 90s, 15m, 2h or 7d.`);
}
