import { withoutOwnFrames } from '../common/own-frames.js';
import { printable } from '../common/text.js';
import { chainOf, describeThrown, isError, joinStacks } from '../common/thrown.js';
import { AmqpError } from '../protocol/errors.js';
import { ValidationError } from './errors.js';
import { DecodeError } from '../serialization/decode-error.js';
import { withoutJsonQuote } from '../serialization/json-reader.js';

/** A failure as a log may show it: printable, bounded, and without what parsers and validators quote of a body. */
export interface LoggableError {
  name: string;
  reason: string;
  /** The frame at which it was made, not to be shown. Undefined for a value that is no error. */
  origin: string | undefined;
  /** With those of its causes. Undefined if none has frames, as Nest's loggers know a stack by those. */
  stack(): string | undefined;
}

const LONGEST_REASON = 2000;
const LONGEST_STACK = 16_000;
const WITHHELD = '…';
/** Where a validator's finding begins to show a value. A type's name is no value. */
const VALUE_IN_FINDING =
  /(?<!\w)["'`][^]*|(?<=\breceived |\(was |\bwas: )(?!(?:undefined|null|string|number|boolean|array|object|missing)\b)[^]*/i;

type Replacement = [text: string, harmless: string];

export function loggableError(thrown: unknown): LoggableError {
  const chain = chainOf(thrown);
  const replacements = chain.flatMap(quotationsIn);
  const links = chain.map((link) => {
    const { name, message, stack } = describeThrown(withoutData(link));
    return {
      name: printable(name.slice(0, 200)),
      reason: withheld(message, replacements),
      trace: traceOf(stack, message),
    };
  });
  // In a storm of failures only the first few stacks are logged, so they are put together on demand.
  const stack = (): string | undefined => {
    const stacks = links.map(({ name, reason, trace }) => [`${name}: ${reason}`, ...framesIn(trace)]);
    const hasFrames = stacks.some((lines) => lines.length > 1);
    return hasFrames
      ? joinStacks(
          stacks.map((lines) => lines.join('\n')),
          LONGEST_STACK,
        )
      : undefined;
  };
  const { name, reason, trace } = links[0]!;
  return { name, reason, origin: /^[ \t]+at .*/m.exec(trace)?.[0], stack };
}

/** The message of a delivery's failure, for one line of a log. */
export function loggableReason(thrown: unknown): string {
  return loggableError(thrown).reason;
}

/** An object that is no error may be the body itself, or hold it. */
function withoutData(thrown: unknown): unknown {
  try {
    if (typeof thrown !== 'object' || thrown === null || isError(thrown)) return thrown;
    const { message } = thrown as { message?: unknown };
    return typeof message === 'string' ? message : 'An object that is no Error.';
  } catch {
    return 'The thrown value cannot be read.';
  }
}

/** The texts that a parser or a validator wrote with the body in hand. They recur in the errors that wrap them. */
function quotationsIn(error: unknown): Replacement[] {
  try {
    if (error instanceof ValidationError) {
      return error.issues
        .slice(0, 10)
        .map(({ message }) => [message, message.replace(VALUE_IN_FINDING, WITHHELD)]);
    }
    if (!(error instanceof DecodeError) || error.cause instanceof AmqpError) return [];
    return chainOf(error)
      .slice(1)
      .flatMap((cause): Replacement[] => {
        const { message } = describeThrown(cause);
        const place = / at (?:position|line) \d+/.exec(message)?.[0] ?? '';
        const harmless = `${WITHHELD}${place}`;
        return [
          [message, harmless],
          [printable(message.slice(0, LONGEST_REASON)), harmless],
        ];
      });
  } catch {
    // A Proxy can throw at `instanceof`.
    return [];
  }
}

function withheld(message: string, replacements: readonly Replacement[]): string {
  let text = message;
  for (const [quotation, harmless] of replacements) {
    if (quotation !== '') text = text.replaceAll(quotation, () => harmless);
  }
  // With a margin, so that the cut does not split a quotation before it is found.
  text = withoutJsonQuote(text.slice(0, LONGEST_REASON + 200), `${WITHHELD} is not valid JSON`);
  return printable(text.slice(0, LONGEST_REASON));
}

/** A stack begins with the message, whose lines may look like frames. */
function traceOf(stack = '', message: string): string {
  const header = stack.indexOf(message);
  const rest = header < 0 ? stack : stack.slice(header + message.length);
  return rest.slice(0, LONGEST_STACK);
}

function framesIn(trace: string): string[] {
  return withoutOwnFrames(trace)
    .split('\n')
    .filter((line) => /^\s+at /.test(line))
    .map(printable);
}
