import { inspect, types } from 'node:util';
import { withoutOwnFrames } from './own-frames.js';
import { printable } from './text.js';

export interface Thrown {
  name: string;
  message: string;
  stack?: string;
  code?: string | number;
}

const LONGEST_CHAIN = 8;

export function isError(thrown: unknown): thrown is Error {
  return types.isNativeError(thrown) || thrown instanceof Error;
}

/** Describes anything that can be thrown, and never throws itself. */
export function describeThrown(thrown: unknown): Thrown {
  try {
    if (typeof thrown === 'string') return { name: 'Error', message: thrown };
    if (!isError(thrown)) {
      return { name: 'Error', message: inspect(thrown, { breakLength: Infinity }) };
    }
    const { name, message, stack, code, errors } = thrown as Error & { code?: unknown; errors?: unknown };
    const inner = Array.isArray(errors) ? (errors[0] as Error | undefined)?.message : undefined;
    return {
      name: String(name),
      message: String(message || (inner ?? '')),
      stack: typeof stack === 'string' ? stack : undefined,
      code: typeof code === 'string' || typeof code === 'number' ? code : undefined,
    };
  } catch {
    return { name: 'Error', message: 'The thrown value cannot be read.' };
  }
}

/** What was thrown, and then its causes, among which are the members of an `AggregateError`. */
export function chainOf(thrown: unknown): unknown[] {
  if (causesOf(thrown).length === 0) return [thrown];
  // A set's iteration includes what is added on the way, and ends a cycle.
  const chain = new Set([thrown]);
  for (const link of chain) {
    for (const cause of causesOf(link)) if (chain.size < LONGEST_CHAIN) chain.add(cause);
  }
  return [...chain];
}

function causesOf(thrown: unknown): unknown[] {
  try {
    if (!isError(thrown)) return [];
    const { cause, errors } = thrown as Error & { errors?: unknown };
    const members = Array.isArray(errors) ? errors.slice(0, LONGEST_CHAIN).filter(isError) : [];
    return cause === undefined || cause === null ? members : [cause, ...members];
  } catch {
    return [];
  }
}

const CAUSED_BY = '\nCaused by: ';

/** Joins the stacks of a chain. Where they exceed `room`, the long ones are cut, so that the last cause still shows. */
export function joinStacks(stacks: readonly string[], room: number): string {
  if (stacks.length === 1) return stacks[0]!.slice(0, room);
  let left = room - CAUSED_BY.length * (stacks.length - 1);
  let share = left;
  const lengths = stacks.map(({ length }) => length).sort((a, b) => a - b);
  for (const [index, length] of lengths.entries()) {
    share = Math.max(0, Math.floor(left / (lengths.length - index)));
    if (length > share) break;
    left -= length;
  }
  return stacks
    .map((stack) => stack.slice(0, share))
    .join(CAUSED_BY)
    .slice(0, room);
}

/** The stack of what was thrown with those of its causes, in at most `room` characters. */
export function stackWithCauses(thrown: unknown, room: number): string {
  const stacks = chainOf(thrown).map((link, index) => {
    const { name, message, stack = '' } = describeThrown(link);
    return index === 0 || (stack && stack.includes(message))
      ? withoutOwnFrames(stack, message)
      : `${name}: ${message}`;
  });
  return joinStacks(stacks, room);
}

/** The message of anything thrown, safe for one line of a log. */
export function reasonOf(thrown: unknown): string {
  return printable(describeThrown(thrown).message.slice(0, 2000));
}

/** `reasonOf`, ending in one full stop. */
export function sentence(error: unknown): string {
  return `${reasonOf(error).replace(/\.$/, '')}.`;
}

export function isPromiseLike(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | undefined)?.then === 'function';
}

export function ignore(): void {}
