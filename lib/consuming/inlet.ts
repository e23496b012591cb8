import type { Runtime } from '../broker/runtime.js';
import { isSeries, readSeries } from '../common/results.js';
import { quote } from '../common/text.js';
import { ignore, isPromiseLike } from '../common/thrown.js';
import { resolveEnvelope } from '../pipeline/envelopes.js';
import { keepOrder } from '../pipeline/keep-order.js';
import type { Message } from '../pipeline/message.js';
import { compose, type Step } from '../pipeline/plug.js';
import { decode } from '../pipeline/plugs/decode.js';
import { errorQueue } from '../pipeline/plugs/error-queue.js';
import { parse } from '../pipeline/plugs/parse.js';
import { retry } from '../pipeline/plugs/retry.js';
import { validate } from '../pipeline/plugs/validate.js';
import type { RouteContext } from '../pipeline/route-context.js';
import { Responder } from '../rpc/responder.js';
import { admission, timeLimit } from './admission.js';
import { Batcher, type Batch } from './batcher.js';
import type { Breaker } from './breaker.js';
import { KeyOrder } from './key-order.js';
import type { Handler, HandlerPlan, QueuePlan } from './plan.js';
import { Throttle } from './throttle.js';

/** An incoming route with its handler, ready for use. */
export interface Inlet {
  route: string;
  context: RouteContext;
  step: Step;
  responder: Responder | undefined;
}

/** Builds the pipelines of one queue's handlers, around the flow control that they share. */
export class Inlets {
  readonly all: readonly Inlet[];
  private readonly throttle: Throttle;
  private readonly batchers: Batcher[] = [];
  private readonly keys = new KeyOrder();
  private readonly arrival = keepOrder(() => '');

  constructor(
    private readonly runtime: Runtime,
    private readonly plan: QueuePlan,
    private readonly breaker: Breaker | undefined,
  ) {
    this.throttle = new Throttle(plan.options.concurrency, plan.options.rateLimit);
    this.all = plan.handlers.map((handler) => this.compile(handler));
  }

  /** Lets go of the messages that wait here for a session that has retired. */
  readonly sweep = (): void => {
    this.keys.sweep();
    this.throttle.sweep();
    for (const batcher of this.batchers) batcher.flush();
  };

  private compile({ handler, own, options, retry: policy }: HandlerPlan): Inlet {
    const { runtime } = this;
    const { plugs, outermost } = runtime;
    const { envelope } = this.plan.options;
    const { schema, contentType, orderBy, batch } = options;
    const context = runtime.context({
      retry: policy,
      schema,
      contentType,
      envelope: resolveEnvelope(envelope),
    });
    const responder = handler.responds ? new Responder(runtime, { envelope }, Boolean(own.retry)) : undefined;
    const where = `the incoming route ${quote(handler.route)} (${handler.label})`;

    // The breaker is inside, so that it has opened before a failed call's place goes to the next.
    const call = [
      admission(this.throttle, runtime.asyncContext),
      this.breaker?.layer ?? [],
      options.timeout === undefined ? [] : timeLimit(options.timeout),
    ].flat();
    const inner = [
      ...(orderBy ? [this.arrival.exit, this.keys.layer(orderBy)] : []),
      ...(batch ? [] : call),
      ...plugs.layers(options.pipeThrough, where),
    ];
    const base = options.basePipeline ?? [errorQueue(), retry(), decode(), parse(), validate()];
    const layers = [
      ...outermost.incoming,
      ...(orderBy ? [this.arrival.entrance] : []),
      ...plugs.around(base, inner, 'last', where),
    ];

    let last = calling(handler, responder);
    if (batch) {
      const batcher = new Batcher(
        batch,
        compose([...call, ...outermost.batch], callingWithBatch(handler), context),
      );
      this.batchers.push(batcher);
      last = batcher.collect;
    }
    return { route: handler.route, context, responder, step: compose(layers, last, context) };
  }
}

function calling(handler: Handler, responder: Responder | undefined): Step {
  if (responder) return (message) => responder.answer(message, handler.invoke(message.body, message));
  return (message) => finish(handler.invoke(message.body, message), message);
}

function callingWithBatch(handler: Handler): Step {
  return async (batch) => {
    const messages = (batch as Batch).body;
    const bodies = messages.map(({ body }) => body);
    await finish(handler.invoke(bodies, [...messages]), batch);
    if (messages.every(({ status }) => status === 'retry')) batch.retry();
  };
}

/** Waits for whatever kind of result a handler has. */
function finish(result: unknown, message: Message): void | Promise<void> {
  if (isPromiseLike(result)) return Promise.resolve(result).then((value) => finish(value, message));
  if (isSeries(result)) return readSeries(result, message.signal).then(ignore);
}
