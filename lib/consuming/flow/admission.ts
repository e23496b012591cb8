import { TimeoutError } from '../../client/errors.js';
import type { EventLoopWatch } from '../../common/event-loop-watch.js';
import { within } from '../../common/waiting.js';
import type { Message } from '../../pipeline/message.js';
import type { Layer, Step } from '../../pipeline/plug.js';
import type { AsyncContext } from '../../publishing/async-context.js';
import { deliveriesOf, narrowTo, type TrackedDelivery } from '../delivery/delivery.js';
import type { Throttle } from './throttle.js';

export interface AdmissionParts {
  throttle: Throttle;
  asyncContext: AsyncContext;
  eventLoop: EventLoopWatch;
}

/** Where a handler call begins: it waits for a place, and is withdrawn if its consumer ends first. */
export function admission(label: string, { throttle, asyncContext, eventLoop }: AdmissionParts): Layer {
  const leave = (): void => throttle.leave();

  const failed = (deliveries: readonly TrackedDelivery[], error: unknown): never => {
    for (const delivery of deliveries) delivery.handlerThrew = true;
    leave();
    throw error;
  };

  const awaitEnd = (running: Promise<void>, deliveries: readonly TrackedDelivery[]): Promise<void> => {
    eventLoop.checkpoint(label);
    return running.then(leave, (error: unknown) => failed(deliveries, error));
  };

  const call = (
    next: Step,
    message: Message,
    deliveries: readonly TrackedDelivery[],
  ): void | Promise<void> => {
    const correlationId = deliveries[0]!.passesOnCorrelationId ? message.correlationId : undefined;
    let result: void | Promise<void>;
    for (const delivery of deliveries) delivery.run();
    try {
      result = asyncContext.run(correlationId === undefined ? undefined : { correlationId }, next, message);
    } catch (error) {
      return failed(deliveries, error);
    }
    return result ? awaitEnd(result, deliveries) : leave();
  };

  const callWhenAdmitted = (
    next: Step,
    message: Message,
    deliveries: readonly TrackedDelivery[],
  ): Promise<void> =>
    throttle.wait(deliveries[0]!.session).then((admitted) => {
      const starting = stillToStart(message, deliveries);
      // A batch can have members from another session than the one that has ended.
      if (starting.length > 0)
        return admitted ? call(next, message, starting) : callWhenAdmitted(next, message, starting);
      if (admitted) leave();
    });

  return (next) => (message) => {
    const deliveries = stillToStart(message, deliveriesOf(message));
    if (deliveries.length === 0) return;
    return throttle.enter() ? call(next, message, deliveries) : callWhenAdmitted(next, message, deliveries);
  };
}

/** Takes out of a call those whose consumer has ended, and those whose `expiration` has passed. */
function stillToStart(message: Message, deliveries: readonly TrackedDelivery[]): readonly TrackedDelivery[] {
  if (deliveries.every(mayStart)) return deliveries;
  const starting = deliveries.filter(mayStart);
  for (const delivery of deliveries.filter((one) => !starting.includes(one))) {
    if (delivery.session.live) delivery.expire();
    else delivery.withdraw();
  }
  if (starting.length > 0) narrowTo(message, starting);
  return starting;
}

function mayStart(delivery: TrackedDelivery): boolean {
  return delivery.session.live && !delivery.isOverdue;
}

/** Fails a call that takes too long. It cannot stop the handler, only abort its signal. */
export function timeLimit(timeout: number): Layer {
  const expire = (message: Message): never => {
    const why = `The handler was still running after the ${timeout} ms of its route's timeout.`;
    const error = new TimeoutError('HANDLER_TIMEOUT', why);
    message.abort(error);
    throw error;
  };
  return (next) => (message) => {
    const result = next(message);
    if (result) return within(timeout, result, () => expire(message));
  };
}
