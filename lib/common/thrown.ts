import { inspect, types } from 'node:util';
import { printable } from './text.js';

export interface Thrown {
  name: string;
  message: string;
  stack?: string;
  code?: string | number;
}

/** Describes anything that can be thrown, and never throws itself. */
export function describeThrown(thrown: unknown): Thrown {
  try {
    if (typeof thrown === 'string') return { name: 'Error', message: thrown };
    if (!types.isNativeError(thrown) && !(thrown instanceof Error)) {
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
