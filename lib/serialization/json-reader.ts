import type { Log } from '../common/log.js';
import { quote } from '../common/text.js';
import { parseJson, type LargeIntegerListener, type LargeIntegers } from './json.js';

const MOST_QUEUES = 1000;

/** How V8 words the errors of `JSON.parse` that quote its input. */
const JSON_QUOTE =
  /(?:Unexpected token '[^]{1,2}', (?:\.\.\.)?"[^]{0,60}|"[^"]{0,60})"(?:\.\.\.)? is not valid JSON/g;

export function withoutJsonQuote(text: string, replacement = 'Unexpected token in JSON'): string {
  return text.includes('valid JSON') ? text.replace(JSON_QUOTE, replacement) : text;
}

/** Parses JSON bodies, and warns when the large integers of one queue have arrived with two types. */
export class JsonReader {
  /** One listener for each queue, so that a body with no large integer allocates nothing here. */
  private readonly listeners = new Map<string, LargeIntegerListener>();

  constructor(
    private readonly largeIntegers: LargeIntegers = 'bigint',
    private readonly log?: Log,
  ) {}

  parse(text: string, queue?: string): unknown {
    if (text === '') return undefined;
    const listener = queue === undefined ? undefined : (this.listeners.get(queue) ?? this.watch(queue));
    try {
      return parseJson(text, this.largeIntegers, listener);
    } catch (error) {
      // The error is stored with the parked message, where more people may read it than may read the body.
      throw error instanceof SyntaxError ? new SyntaxError(withoutJsonQuote(error.message)) : error;
    }
  }

  private watch(queue: string): LargeIntegerListener {
    const { largeIntegers, listeners } = this;
    const kindsMet = new Set<boolean>();
    const listener = (stayedNumber: boolean): void => {
      if (kindsMet.has(stayedNumber) || kindsMet.add(stayedNumber).size < 2) return;
      this.log?.warnOnce(
        `large integers ${queue}`,
        `Of the integers past 2^53 in messages of ${quote(queue)}, some have arrived as a ${largeIntegers} and some as a number, ` +
          `which BigInt() would change. If they are ids, set largeIntegers: 'always-${largeIntegers}'.`,
      );
    };
    if (listeners.size >= MOST_QUEUES) listeners.clear();
    listeners.set(queue, listener);
    return listener;
  }
}
