import { cut, withoutNumbers } from '../common/text.js';
import type { Message } from '../pipeline/message.js';
import { isTable } from '../protocol/field.js';

export interface Failure {
  name: string;
  message: string;
  /** When it was parked, in milliseconds since the epoch, or `NaN`. */
  time: number;
}

/** Why a message is in an error queue: by our headers, or else by the broker's own. */
export function failureOf({ headers }: Pick<Message, 'headers'>): Failure {
  const text = (value: unknown): string => (typeof value === 'string' ? value : '');
  const deaths = headers['x-death'];
  const death: unknown = Array.isArray(deaths) ? deaths[0] : undefined;
  if (headers['error-name'] === undefined && isTable(death))
    return { name: '(dead-lettered)', message: text(death.reason), time: Number(death.time) };
  return {
    name: text(headers['error-name']) || '(unknown)',
    message: text(headers['error-message']),
    time: Date.parse(text(headers['error-time'])),
  };
}

interface Cause {
  /** Its place among the causes, in the order in which they were met. */
  id: number;
  count: number;
  name: string;
  message: string;
  first: number;
  last: number;
}

const MOST_CAUSES = 1000;
/** Counts failures by cause, in bounded memory. */
export class Causes {
  count = 0;
  private readonly causes = new Map<string, Cause>();

  /** Returns the id of its cause, and how many have that cause now. */
  add(failure: Failure): Pick<Cause, 'id' | 'count'> {
    let name = cut(failure.name, 200);
    let message = cut(failure.message, 500);
    let key = JSON.stringify([name, withoutNumbers(message)]);
    if (!this.causes.has(key) && this.causes.size >= MOST_CAUSES)
      [key, name, message] = ['', '(other causes)', ''];
    const cause = this.causes.get(key) ?? {
      id: this.causes.size,
      count: 0,
      name,
      message,
      first: Infinity,
      last: -Infinity,
    };
    this.causes.set(key, cause);
    if (cause.message !== message) cause.message = withoutNumbers(message);
    if (failure.time < cause.first) cause.first = failure.time;
    if (failure.time > cause.last) cause.last = failure.time;
    cause.count++;
    this.count++;
    return cause;
  }

  /** The most frequent first. */
  list(): (Omit<Cause, 'first' | 'last'> & Record<'first' | 'last', string | null>)[] {
    const iso = (time: number): string | null => new Date(time).toJSON();
    return [...this.causes.values()]
      .sort((a, b) => b.count - a.count)
      .map((cause) => ({ ...cause, first: iso(cause.first), last: iso(cause.last) }));
  }
}
