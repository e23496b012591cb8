import { cut } from '../common/text.js';
import type { Message } from '../pipeline/message.js';
import { isTable } from '../protocol/field.js';
import { ANY, wordingOf } from './cause-wording.js';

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
  /** Each wording gets the next number, in the order in which they were met. A cause has those of all its wordings. */
  ids: [number, ...number[]];
  count: number;
  name: string;
  message: string;
  first: number;
  last: number;
}

const MOST_WORDINGS = 1000;
const LONGEST_READ = 4000;
const LONGEST_KEPT = 500;
/** When this many wordings differ in one word alone, that word is taken for a name. */
const MOST_VARIANTS = 8;
const FEWEST_WORDS = 3;

/** Counts failures by cause, in bounded memory. */
export class Causes {
  count = 0;
  private readonly byWording = new Map<string, Cause>();
  /** By a wording with one word left open: the wordings that fit it. */
  private readonly variants = new Map<string, string[]>();
  /** The causes whose message is still the text of their first failure. */
  private readonly verbatim = new Set<Cause>();

  /** Returns an id of its cause, and how many have that cause now. */
  add(failure: Failure): { id: number; count: number } {
    const name = cut(failure.name, 200);
    const text = withoutCodeFrame(cut(failure.message, LONGEST_READ));
    const [message, wording] = [shortened(text), shortened(wordingOf(text))];
    const cause = this.byWording.get(keyOf(name, wording)) ?? this.causeOfNew(name, wording, message);
    if (cause.message !== message && this.verbatim.delete(cause)) cause.message = wording;
    if (failure.time < cause.first) cause.first = failure.time;
    if (failure.time > cause.last) cause.last = failure.time;
    cause.count++;
    this.count++;
    return { id: cause.ids[0], count: cause.count };
  }

  /** The most frequent first. */
  list(): (Omit<Cause, 'first' | 'last'> & Record<'first' | 'last', string | null>)[] {
    const iso = (time: number): string | null => new Date(time).toJSON();
    return [...new Set(this.byWording.values())]
      .sort((a, b) => b.count - a.count)
      .map((cause) => ({ ...cause, first: iso(cause.first), last: iso(cause.last) }));
  }

  private causeOfNew(name: string, wording: string, message: string): Cause {
    const patterns = patternsOf(wording);
    for (const pattern of patterns) {
      const fitting = this.variants.get(keyOf(name, pattern)) ?? [];
      if (fitting.length >= MOST_VARIANTS - 1) return this.merge(fitting, pattern);
    }
    if (this.byWording.size >= MOST_WORDINGS)
      return this.byWording.get('') ?? this.create('', '(other causes)', '');
    const key = keyOf(name, wording);
    for (const open of patterns.map((pattern) => keyOf(name, pattern)))
      this.variants.set(open, [...(this.variants.get(open) ?? []), key]);
    const cause = this.create(key, name, message);
    this.verbatim.add(cause);
    return cause;
  }

  private create(key: string, name: string, message: string): Cause {
    const cause: Cause = {
      ids: [this.byWording.size],
      count: 0,
      name,
      message,
      first: Infinity,
      last: -Infinity,
    };
    this.byWording.set(key, cause);
    return cause;
  }

  private merge(keys: readonly string[], pattern: string): Cause {
    const [kept, ...others] = new Set(keys.map((key) => this.byWording.get(key)!));
    const cause = Object.assign(kept!, { message: pattern });
    this.verbatim.delete(cause);
    for (const other of others) {
      cause.ids.push(...other.ids);
      cause.count += other.count;
      cause.first = Math.min(cause.first, other.first);
      cause.last = Math.max(cause.last, other.last);
      for (const [key, known] of this.byWording) if (known === other) this.byWording.set(key, cause);
    }
    return cause;
  }
}

const keyOf = (name: string, wording: string): string => JSON.stringify([name, wording]);

/** Prisma puts the lines around a call before what is wrong with it. */
function withoutCodeFrame(text: string): string {
  return text.replace(/ invocation in\n.*?\n→ *\d+ [^\n]*/s, ' invocation:');
}

/** An error that quotes a query or a request often has its reason last, so the middle goes. */
function shortened(text: string): string {
  if (text.length <= LONGEST_KEPT) return text;
  const half = LONGEST_KEPT / 2;
  return cut(text, half) + text.slice(-half).replace(/^[\udc00-\udfff]/, '');
}

/** The wording with each word left open in turn. A word that looks like a code is never left open. */
function patternsOf(wording: string): string[] {
  const words = wording.split(' ');
  if (words.length < FEWEST_WORDS) return [];
  return words.flatMap((word, index) =>
    /\d|_|\p{Lu}{3}/u.test(word) ? [] : [...words.slice(0, index), ANY, ...words.slice(index + 1)].join(' '),
  );
}
