import { withoutOwnFrames } from '../common/own-frames.js';
import { printable } from '../common/text.js';
import { chainOf, describeThrown, isError, joinStacks } from '../common/thrown.js';
import { AmqpError } from '../protocol/errors.js';
import { ValidationError } from './errors.js';
import { DecodeError } from '../serialization/decode-error.js';
import { withoutJsonQuote } from '../serialization/json-reader.js';

const LONGEST_REASON = 2000;
const LONGEST_STACK = 16_000;
const WITHHELD = '…';
/** Where a validator's finding begins to show a value. A type's name is no value. */
const VALUE_IN_FINDING =
  /(?<!\w)["'`][^]*|(?<=\breceived |\(was |\bwas: )(?!(?:undefined|null|string|number|boolean|array|object|missing)\b)[^]*/i;

type Replacement = [text: string, harmless: string];

/**
 * A failure as a log may show it: printable, bounded, and without what parsers and validators quote of a body. In a storm
 * of failures few are logged, so the reason and the stack are put together on demand.
 */
export class LoggableError {
  readonly name: string;
  /** The frame at which the error was made, not to be shown. Undefined for a value that is no error. */
  readonly origin: string | undefined;
  private readonly message: string;
  private knownReason: string | undefined;

  constructor(private readonly thrown: unknown) {
    const { name, message, stack } = describeThrown(withoutData(thrown));
    this.name = printableName(name);
    this.message = message;
    this.origin = /^[ \t]+at .*/m.exec(traceOf(stack, message))?.[0];
  }

  get reason(): string {
    return (this.knownReason ??= withheld(this.message, quotationsInChain(this.thrown)));
  }

  /** With the stacks of its causes. Undefined if none has frames, as Nest's loggers know a stack by those. */
  stack(): string | undefined {
    const replacements = quotationsInChain(this.thrown);
    const stacks = chainOf(this.thrown).map((link) => {
      const { name, message, stack } = describeThrown(withoutData(link));
      return [
        `${printableName(name)}: ${withheld(message, replacements)}`,
        ...framesIn(traceOf(stack, message)),
      ];
    });
    if (stacks.every((lines) => lines.length === 1)) return undefined;
    return joinStacks(
      stacks.map((lines) => lines.join('\n')),
      LONGEST_STACK,
    );
  }
}

/** The message of a delivery's failure, for one line of a log. */
export function loggableReason(thrown: unknown): string {
  return new LoggableError(thrown).reason;
}

function printableName(name: string): string {
  return printable(name.slice(0, 200));
}

function quotationsInChain(thrown: unknown): Replacement[] {
  const replacements: Replacement[] = [];
  for (const link of chainOf(thrown)) replacements.push(...quotationsIn(link));
  return replacements;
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
