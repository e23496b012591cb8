// Nest replaces a handler's error with "Internal server error" before any transport sees it. This file gets round that.
import { RmqContext, RpcException } from '@nestjs/microservices';
import type { Log } from '../common/log.js';
import { PermanentError } from '../protocol/errors.js';

/** Every copy of the package shares these, so that one wrapper serves them all. */
const THROWN = Symbol.for('nestjs-amqp-broker.thrown');
const WRAPPED = Symbol.for('nestjs-amqp-broker.wrapped');

interface Host {
  getArgs?(): ({ [THROWN]?: unknown[] } | null | undefined)[];
}

type Handle = ((exception: unknown, host?: Host, ...rest: unknown[]) => unknown) & { [WRAPPED]?: true };

/** An `RmqContext` that collects what its handlers throw. */
export function collectingContext(message: object, channel: object, pattern: string): RmqContext {
  return Object.defineProperty(new RmqContext([message, channel, pattern]), THROWN, { value: [] });
}

/**
 * Wraps the private method that every error of a guard, pipe, interceptor or handler passes. The wrapper changes no
 * argument and no result, and notes an error only on a context from `collectingContext`.
 */
export async function collectErrors(): Promise<void> {
  // If a later Nest has moved the class, `realError` says so at the first failure.
  const exported = await import('@nestjs/microservices/exceptions/rpc-exceptions-handler.js').catch(
    () => undefined,
  );
  const prototype = exported?.RpcExceptionsHandler?.prototype as { handle?: Handle } | undefined;
  const original = prototype?.handle;
  if (typeof original !== 'function' || original[WRAPPED]) return;
  const handle: Handle = function (this: unknown, exception, host, ...rest) {
    for (const argument of host?.getArgs?.() ?? []) {
      if (argument instanceof RmqContext) argument[THROWN]?.push(exception);
    }
    return original.call(this, exception, host, ...rest);
  };
  handle[WRAPPED] = true;
  prototype!.handle = handle;
}

/** What was thrown, given what Nest and the app's filters have made of it. */
export function realError(context: RmqContext, reported: unknown, log: Log): unknown {
  const thrown = (context as RmqContext & { [THROWN]: unknown[] })[THROWN].map(unwrapped);
  if (reported instanceof PermanentError) return reported;
  // Of several handlers of one event, one that may still succeed gets its retry.
  if (thrown.length > 0) return thrown.find((error) => !(error instanceof PermanentError)) ?? thrown[0];
  log.warnOnce(
    'masked errors',
    'This version of Nest hides the errors of handlers from AmqpServer. Messages are parked with "Internal server error" ' +
      'in place of the real error, and a PermanentError is retried. Update nestjs-amqp-broker.',
  );
  return reported;
}

function unwrapped(thrown: unknown): unknown {
  const inner = thrown instanceof RpcException ? thrown.getError() : undefined;
  return inner instanceof Error ? inner : thrown;
}
