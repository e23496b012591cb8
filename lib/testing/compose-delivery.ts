import { randomUUID } from 'node:crypto';
import type { Runtime } from '../broker/runtime.js';
import type { PropertyOptions } from '../client/channel-options.js';
import type { Content } from '../client/delivery.js';
import { quote } from '../common/text.js';
import { Selector } from '../consuming/delivery/selector.js';
import type { HandlerPlan, QueuePlan } from '../consuming/plan.js';
import { nestEnvelope, patternKey, resolveEnvelope } from '../pipeline/envelopes.js';
import { Message } from '../pipeline/message.js';
import { compose, layerOf } from '../pipeline/plug.js';
import { encode, serialized } from '../pipeline/plugs/encode.js';
import { format } from '../pipeline/plugs/format.js';
import { ConfigError } from '../protocol/errors.js';
import { FrameWriter } from '../protocol/frame-writer.js';
import { PROPERTY_NAMES, toExpiration, type Properties } from '../protocol/properties.js';
import { asBuffer } from '../protocol/text.js';
import type { Address } from './delivery.js';

interface Choice extends Address {
  handler: HandlerPlan;
  exchange: string;
  routingKey: string;
}

/** The message that a well-behaved publisher would send to this route. */
export function composeDelivery(
  runtime: Runtime,
  plan: QueuePlan,
  route: string,
  body: unknown,
  options: Address & PropertyOptions,
): Content {
  const { handler, exchange, routingKey, type, pattern } = choose(runtime, plan, route, options);
  const { timestamp = Date.now() / 1000, expiration, headers = {} } = options;
  const properties: Properties = {
    ...options,
    type,
    contentType: options.contentType ?? handler.options.contentType,
    deliveryMode: options.deliveryMode ?? 2,
    messageId: options.messageId ?? randomUUID(),
    timestamp: Math.floor(typeof timestamp === 'number' ? timestamp : timestamp.getTime() / 1000),
    expiration: toExpiration(expiration),
  };
  if (handler.handler.responds || handler.handler.dispatcher?.takesRequests(pattern ?? type ?? route)) {
    // Nobody listens at this address: the kit sees the reply as it is published.
    properties.replyTo ??= `amq.rabbitmq.reply-to.${randomUUID()}`;
    properties.correlationId ??= randomUUID();
  }
  const context = runtime.pipelines.context({ envelope: resolveEnvelope(plan.options.envelope) });
  const message = new Message(context, route, exchange, routingKey, properties, { ...headers }, body);
  message.pattern = pattern;
  if (!ArrayBuffer.isView(body))
    void compose([format(), encode()].map(layerOf), () => undefined, context)(message);
  const bytes = serialized(message.body);
  const content: Content = {
    exchange,
    routingKey,
    properties: Object.fromEntries(PROPERTY_NAMES.map((name) => [name, message[name]])),
    body: typeof bytes === 'string' ? Buffer.from(bytes) : Buffer.from(asBuffer(bytes)),
  };
  // What does not fit a frame has to fail here, and not inside the broker.
  new FrameWriter().content(1, 'basic.publish', { exchange, routingKey }, content.properties, '');
  return content;
}

function choose(runtime: Runtime, plan: QueuePlan, route: string, given: Address): Choice {
  const named = plan.handlers.filter(({ handler }) => handler.route === route);
  const choices = (named.length > 0 ? named : plan.handlers).flatMap((handler) =>
    choicesFor(runtime, plan, handler, given),
  );
  if (plan.handlers.length === 1) return choices[0]!;
  const selector = new Selector(plan);
  const nest = resolveEnvelope(plan.options.envelope) === nestEnvelope;
  const fitting = choices.filter(({ handler, routingKey, type, pattern }) => {
    const seenType = nest ? patternKey(pattern ?? type ?? route) : type;
    return plan.handlers[selector.select(routingKey, seenType)] === handler;
  });
  const handlers = new Set(fitting.map(({ handler }) => handler));
  // A message that fits no handler is delivered all the same, to show what becomes of the message.
  if (handlers.size <= 1) return fitting[0] ?? choices[0]!;
  const catchAll = fitting.find(({ handler: { options } }) => !isSelective(options));
  if (catchAll) return catchAll;
  const labels = Array.from(handlers, ({ handler }) => handler.label)
    .sort()
    .join(', ');
  throw new ConfigError(
    `${quote(route)} has several handlers (${labels}). Choose one: give deliver() its routingKey, type or pattern.`,
  );
}

function isSelective({ type, routingKey, pattern }: HandlerPlan['options']): boolean {
  return (type ?? routingKey ?? pattern) !== undefined;
}

function choicesFor(runtime: Runtime, plan: QueuePlan, handler: HandlerPlan, given: Address): Choice[] {
  const { options } = handler;
  const bindings = runtime.keeper.topology.whole.bindings.filter(
    ({ type, destination }) => type === 'queue' && destination === plan.queue,
  );
  const own = options.exchange ? runtime.settings.naming(options.exchange, 'exchange') : undefined;
  const exchange =
    given.exchange === undefined
      ? (own ?? bindings[0]?.source ?? '')
      : runtime.settings.naming(given.exchange, 'exchange');
  const bound = bindings.filter(({ source }) => source === exchange).map(({ routingKey }) => routingKey);
  const patterns = [options.routingKey ?? (bound.length > 0 ? bound : plan.queue)].flat();
  const keys = given.routingKey === undefined ? patterns.flatMap(keysFitting) : [given.routingKey];
  const type = given.type ?? [options.type].flat()[0];
  const pattern = given.pattern ?? (given.type === undefined ? options.pattern : undefined);
  return keys.map((routingKey) => ({ handler, exchange, routingKey, type, pattern }));
}

/** Several, since a narrower handler on the same queue may take the first. */
function keysFitting(pattern: string): string[] {
  return [['any'], ['any', 'any'], [], ['any', 'any', 'any']].map((many) =>
    pattern
      .split('.')
      .flatMap((word) => (word === '#' ? many : word === '*' ? 'any' : word))
      .join('.'),
  );
}
