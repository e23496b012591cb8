// A handler that has moved from @nestjs/microservices may still take its `Message` for an `RmqContext`.
import type { Type } from '@nestjs/common';
import { catchError, isObservable } from 'rxjs';
import { describeThrown, isPromiseLike } from '../common/thrown.js';
import type { Handler } from '../consuming/plan.js';
import { ConfigError, PermanentError } from '../protocol/errors.js';

const FIX =
  'Take a Message and remove the calls to ack: a handler that returns is acked, and one that throws is retried. ' +
  "Or keep @EventPattern and @MessagePattern, with AmqpServer from 'nestjs-amqp-broker/microservices'.";

const MISSING_METHOD = /\b(getChannelRef|getMessage|getPattern) is not a function/;

/** Recognises the class by its name, because @nestjs/microservices must not be loaded here. */
export function refuseRmqContext(type: Type | undefined, parameter: string): void {
  if (type?.name !== 'RmqContext') return;
  throw new ConfigError(`${parameter} is an RmqContext, which @Subscribe and @Respond do not give. ${FIX}`);
}

/** Parks a message at once when such a call fails, as a retry would only repeat the work before the call. */
export function refusingRmqCalls(invoke: Handler['invoke'], label: string): Handler['invoke'] {
  const explain = (cause: unknown): never => {
    const { name, message } = describeThrown(cause);
    const method = name === 'TypeError' ? MISSING_METHOD.exec(message)?.[1] : undefined;
    if (!method) throw cause;
    const why = `${label} or one of its enhancers calls ${method}() of an RmqContext, and has none. ${FIX}`;
    throw new PermanentError(why, { cause });
  };
  const watch = (result: unknown): unknown =>
    isObservable(result) ? result.pipe(catchError(explain)) : result;
  return (body, message) => {
    try {
      const result = invoke(body, message);
      return isPromiseLike(result) ? result.then(watch, explain) : watch(result);
    } catch (error) {
      return explain(error);
    }
  };
}
