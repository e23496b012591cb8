import { currentScope } from '../common/async-scope.js';
import { isSeries, readSeries } from '../common/results.js';
import { quote } from '../common/text.js';
import { isPromiseLike } from '../common/thrown.js';
import type { PipelineFactory } from '../config/pipeline-factory.js';
import type { IncomingOptions } from '../config/route-options.js';
import { resolveEnvelope } from '../pipeline/envelopes.js';
import type { Message } from '../pipeline/message.js';
import { compose, layerOf, type Layer, type Step } from '../pipeline/plug.js';
import { decode } from '../pipeline/plugs/decode.js';
import { errorQueue } from '../pipeline/plugs/error-queue.js';
import { parse } from '../pipeline/plugs/parse.js';
import { retry, retryOrPark } from '../pipeline/plugs/retry.js';
import { validate } from '../pipeline/plugs/validate.js';
import { ConfigError } from '../protocol/errors.js';
import { deliveriesOf, deliveryOf } from './delivery/delivery.js';
import type { InboxEntrance, IncomingPipeline, Replier } from './delivery/incoming-pipeline.js';
import { selectionOf } from './delivery/selector.js';
import { honourNack, warnIfRequest, warnOfOtherPatterns } from './delivery/other-libraries.js';
import type { FlowControl } from './flow/flow-control.js';
import type { Handler, HandlerPlan, QueuePlan } from './plan.js';

export interface PipelineParts {
  pipelines: PipelineFactory;
  flow: FlowControl;
  createReplier: (envelope: IncomingOptions['envelope']) => Replier;
  inbox: InboxEntrance | undefined;
}

/** Builds the pipeline of one handler, around the flow control that the handlers of its queue share. */
export function compilePipeline(
  handlerPlan: HandlerPlan,
  plan: QueuePlan,
  { pipelines, flow, createReplier, inbox }: PipelineParts,
): IncomingPipeline {
  const { handler, own, options, retry: policy } = handlerPlan;
  const { envelope } = plan.options;
  const { plugs, outermost } = pipelines;
  const { schema, contentType, orderBy, batch, timeout } = options;
  const where = `the incoming route ${quote(handler.route)} (${handler.label})`;
  if (options.inbox && !inbox)
    throw new ConfigError(
      `There is an inbox on ${where}, but the broker has no database. Set the option database in forRoot.`,
    );
  const replier = handler.responds ? createReplier(envelope) : handler.dispatcher?.replier;
  const globalPlugs = plugs.global('incoming');
  const context = pipelines.context({
    retry: policy,
    schema,
    contentType,
    envelope: resolveEnvelope(envelope),
    decoding: flow.decoding,
    parsesFirst: !options.basePipeline && globalPlugs.length === 0,
  });

  const ownPlugs = plugs.layers(options.pipeThrough, where);
  const key = typeof options.inbox === 'object' ? options.inbox.key : undefined;
  const inboxLayers = options.inbox
    ? inbox!.layersFor({
        queue: plan.queue,
        handler: selectionOf(handlerPlan, plan),
        key,
        timeout,
        hasStopped: () => flow.stopped,
      })
    : undefined;
  const call = flow.callLayers(handler.label, timeout, inboxLayers);
  const identify = inboxLayers ? [inboxLayers.identify] : [];
  const inner = [
    ...warnOfOtherPatterns(plan),
    ...identify,
    ...flow.waitLayers(orderBy),
    ...(batch ? [] : call),
    ...withScope(ownPlugs),
  ];
  const base = options.basePipeline ?? [retryOrPark(), decode(), parse(), validate()];
  const layers = [
    ...withScope(outermost.incoming),
    ...flow.arrivalLayers(orderBy),
    ...withRetries(withScope(globalPlugs)),
    ...plugs.around(base, inner, 'last', where),
  ];
  const last = batch
    ? flow.batches(batch, compose([...call, ...outermost.batch], callWithBatch(handler), context))
    : callWithMessage(handler, replier);

  return {
    route: handler.route,
    label: handler.label,
    context,
    step: compose(layers, last, context),
    replier,
    keepsFailedRequests: handler.responds && Boolean(own.retry),
  };
}

const rememberScope: Layer = (next) => (message) => {
  deliveryOf(message).scope = currentScope();
  return next(message);
};

/** What these layers add to the async context is also there when a failure is reported, after they have returned. */
function withScope(layers: readonly Layer[]): Layer[] {
  return layers.length === 0 ? [] : [...layers, rememberScope];
}

/** What these layers throw is retried, while an error that leaves the route's own pipeline still parks. */
function withRetries(layers: readonly Layer[]): Layer[] {
  return layers.length === 0 ? [] : [layerOf(retry()), ...layers, layerOf(errorQueue())];
}

function callWithMessage(handler: Handler, replier: Replier | undefined): Step {
  if (handler.responds) return (message) => replier!.answer(message, handler.invoke(message.body, message));
  return (message) => {
    if (!replier) warnIfRequest(message, handler.label);
    return finish(handler.invoke(message.body, message), message);
  };
}

function callWithBatch(handler: Handler): Step {
  return async (batch) => {
    const messages = deliveriesOf(batch).map(({ message }) => message);
    for (const message of messages) warnIfRequest(message, handler.label);
    const bodies = messages.map(({ body }) => body);
    await finish(handler.invoke(bodies, [...messages]), batch);
    if (messages.every(({ status }) => status === 'retry')) batch.retry();
  };
}

/** Waits for whatever kind of result a handler has. */
function finish(result: unknown, message: Message): void | Promise<void> {
  if (isPromiseLike(result)) return Promise.resolve(result).then((value) => finish(value, message));
  if (isSeries(result)) return readSeries(result, message.signal).then((last) => honourNack(last, message));
  honourNack(result, message);
}
