import { randomUUID } from 'node:crypto';
import { types } from 'node:util';

/**
 * What a JSON integer past 2^53 becomes. `'bigint'` and `'string'` leave it a number if JavaScript would write that
 * number with the same digits. The `'always-'` values treat all alike, as ids need. `'number'` rounds.
 */
export type LargeIntegers = 'bigint' | 'string' | 'number' | 'always-bigint' | 'always-string';

/** Hears of each integer past 2^53, and whether that integer has stayed a number. */
export type LargeIntegerListener = (stayedNumber: boolean) => void;

type Replacer = (this: Record<string, unknown>, key: string, value: unknown) => unknown;
type Container = Record<string, unknown>;

/** Every integer of fewer digits is below 2^53. */
const FEWEST_DIGITS = 16;
/** The time to make a bigint grows faster than its length, so one message could stall the process. */
const MOST_DIGITS = 10_000;

const ESCAPE_QUOTE_OR_LONG_INTEGER = /\\.|"|(?<![\d.eE+-])-?\d{16}\d*(?![\d.eE])/g;
const LONE_NUMBER = /^\s*(-?\d+)(\.\d+)?([eE][+-]?\d+)?\s*$/;

/** `JSON.parse`, but an integer keeps its digits. */
export function parseJson(
  text: string,
  largeIntegers: LargeIntegers = 'bigint',
  listener?: LargeIntegerListener,
): unknown {
  const rounded: unknown = JSON.parse(text);
  if (largeIntegers === 'number' || !hasUnsafeNumber(rounded)) return rounded;
  const mustQuote = (integer: string): boolean => {
    if (Number.isSafeInteger(Number(integer))) return false;
    const staysNumber = !largeIntegers.startsWith('always-') && !isLarge(integer);
    listener?.(staysNumber);
    return !staysNumber;
  };
  // Node 20 does not show a reviver the source text, so the digits come from a second parse.
  const quoted: unknown = JSON.parse(quoteIntegers(text, mustQuote));
  return largeIntegers.endsWith('string') ? quoted : withBigints(rounded, quoted);
}

/** `JSON.stringify`, but a bigint is written as a number. */
export function stringifyJson(value: unknown, replacer?: Replacer): string {
  try {
    return JSON.stringify(value, replacer);
  } catch {
    // Only a value with a bigint pays for the slower way. Any other failure happens there again.
    return stringifyWithBigints(value, replacer);
  }
}

/** Whether the text is one number, which would lose digits or become `Infinity` as a JavaScript number. */
export function isInexactNumber(text: string): boolean {
  const [, whole, fraction = '', exponent] = LONE_NUMBER.exec(text) ?? [];
  if (whole === undefined) return false;
  if (!fraction && !exponent) return isLarge(whole);
  const number = Number(text);
  if (!Number.isFinite(number)) return true;
  return significantDigits(whole + fraction) !== significantDigits(number.toExponential().split('e')[0]!);
}

function significantDigits(decimal: string): string {
  return /[1-9](\d*[1-9])?/.exec(decimal.replace('.', ''))?.[0] ?? '';
}

/** What JavaScript itself wrote is not, however long it is: as a number it has the same digits. */
function isLarge(integer: string): boolean {
  return integer.length >= FEWEST_DIGITS && String(Number(integer)) !== integer;
}

/** Every body pays for this. Values are fewer than characters, and JSON may nest deeper than the stack. */
function hasUnsafeNumber(parsed: unknown): boolean {
  const pending: object[] = [];
  if (typeof parsed !== 'object') return isUnsafe(parsed, pending);
  for (let next: object | null | undefined = parsed; next; next = pending.pop()) {
    if (Array.isArray(next)) {
      for (let index = 0; index < next.length; index++) if (isUnsafe(next[index], pending)) return true;
    } else {
      for (const key in next) {
        const isOwn = Object.prototype.hasOwnProperty.call(next, key);
        if (isOwn && isUnsafe((next as Container)[key], pending)) return true;
      }
    }
  }
  return false;
}

/** An object or array is left in `pending`. */
function isUnsafe(value: unknown, pending: object[]): boolean {
  if (typeof value === 'number') return Math.abs(value) > Number.MAX_SAFE_INTEGER;
  if (typeof value === 'object' && value !== null) pending.push(value);
  return false;
}

/** The text must be valid JSON. */
function quoteIntegers(text: string, mustQuote: (integer: string) => boolean): string {
  let inString = false;
  return text.replace(ESCAPE_QUOTE_OR_LONG_INTEGER, (token) => {
    if (token === '"') inString = !inString;
    return !inString && token !== '"' && mustQuote(token) ? `"${token}"` : token;
  });
}

/** The two have one shape, and differ only at the large integers. No recursion: JSON may nest deeper than the stack. */
function withBigints(rounded: unknown, quoted: unknown): unknown {
  const root = { value: rounded };
  const pending: [Container, Container][] = [[root, { value: quoted }]];
  for (let pair = pending.pop(); pair; pair = pending.pop()) {
    const [target, source] = pair;
    for (const key of Object.keys(target)) {
      const value = target[key];
      const twin = source[key];
      if (typeof value === 'number' && typeof twin === 'string') target[key] = toBigint(twin);
      else if (typeof value === 'object' && value) pending.push([value as Container, twin as Container]);
    }
  }
  return root.value;
}

function toBigint(integer: string): bigint {
  if (integer.replace('-', '').length <= MOST_DIGITS) return BigInt(integer);
  throw new Error(`an integer has more than ${MOST_DIGITS} digits; set largeIntegers: 'string' to read it`);
}

function stringifyWithBigints(value: unknown, replacer: Replacer | undefined): string {
  // Random, so that no string in the value can pass for a bigint.
  const mark = randomUUID();
  const text = JSON.stringify(value, function (this: Container, key, given: unknown) {
    const replaced = replacer ? replacer.call(this, key, given) : given;
    const isBigint = typeof replaced === 'bigint' || types.isBigIntObject(replaced);
    return isBigint ? `${mark}${(replaced as bigint).toString()}${mark}` : replaced;
  });
  return text.replaceAll(`"${mark}`, '').replaceAll(`${mark}"`, '');
}
