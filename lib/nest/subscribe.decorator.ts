import type { IncomingOptions } from '../config/route-options.js';
import { ConfigError } from '../protocol/errors.js';
import type { BrokerChoice } from './amqp.options.js';
import { warnIfUnserved } from './app.link.js';

/** What `@Subscribe` and `@Respond` take. The route's entry in `incoming` wins over it. */
export interface SubscribeOptions<T = unknown> extends IncomingOptions<T>, BrokerChoice {}

export interface SubscribeMetadata {
  method: string | symbol;
  route: string;
  options: SubscribeOptions;
  responds: boolean;
}

export const SUBSCRIBE_METADATA = 'amqp:subscribe';

/** Adds to the list that a class keeps for the decorators of one kind on its methods. */
export function appendMetadata(key: string, prototype: object, entry: { method: string | symbol }): void {
  if (typeof prototype === 'function' && entry.method === undefined) {
    throw new ConfigError(
      `An AMQP decorator is on the class ${prototype.name}. Put it on one of its methods.`,
    );
  }
  if (typeof prototype === 'function') {
    const where = `${prototype.name}.${String(entry.method)}`;
    throw new ConfigError(`${where} is static, and AMQP decorators work only on instance methods.`);
  }
  const entries = (Reflect.getOwnMetadata(key, prototype) ?? []) as unknown[];
  Reflect.defineMetadata(key, [entry, ...entries], prototype);
}

function handling(route: string, options: SubscribeOptions, responds: boolean): MethodDecorator {
  if (typeof route !== 'string' || route === '') {
    const name = responds ? '@Respond' : '@Subscribe';
    throw new ConfigError(
      `${name} needs the name of a route or queue first. Write ${name}('orders', options).`,
    );
  }
  return (prototype, method) => {
    const entry: SubscribeMetadata = { method, route, options, responds };
    appendMetadata(SUBSCRIBE_METADATA, prototype, entry);
    warnIfUnserved(prototype);
  };
}

/**
 * Gives the messages of an incoming route, or of the queue of that name, to this method as `(body, message)`.
 * When it returns the message is acked. When it throws the message is retried, and at last parked.
 */
export function Subscribe<T = unknown>(route: string, options: SubscribeOptions<T> = {}): MethodDecorator {
  return handling(route, options, false);
}

/**
 * Like `@Subscribe`, and what the method returns or throws is the reply to `broker.request`.
 * A failure is retried only if the route sets `retry`.
 */
export function Respond<T = unknown>(route: string, options: SubscribeOptions<T> = {}): MethodDecorator {
  return handling(route, options, true);
}
