import { overlay, type PipelineOptions } from '../config/route-options.js';
import type { RouteTable } from '../config/route-table.js';
import type { Subscriptions } from '../consuming/subscriptions.js';
import type { StandardSchema } from '../pipeline/standard-schema.js';
import { errorQueueName } from '../pipeline/stored-format.js';
import type { Naming } from '../topology/topology.js';

interface RouteInfo {
  name: string;
  contentType: string | undefined;
  envelope: 'nest' | 'conduit' | 'superbolt' | 'custom' | undefined;
  /** Not enumerable, so that the rest can be printed and compared. */
  readonly schema?: StandardSchema;
}

/** One handler of an incoming route. Queues and exchanges have their names on the broker. */
export interface IncomingRoute extends RouteInfo {
  /** Such as `Mailer.send`. */
  handler: string;
  /** For a temporary queue, whose name the broker chooses, the route's name. */
  queue: string;
  errorQueue: string;
  temporary: boolean;
  exchange: string | undefined;
  routingKeys: string[];
  types: string[];
  /** Whether it answers requests. */
  responds: boolean;
  /** The outgoing routes that its result goes to. */
  publishes: string[];
  prefetch: number;
  attempts: number;
}

/** An outgoing route. Queues and exchanges have their names on the broker. */
export interface OutgoingRoute extends RouteInfo {
  exchange: string;
  /** Undefined if it depends on the message. */
  routingKey: string | undefined;
  type: string | undefined;
  contentEncoding: string | undefined;
  persistent: boolean;
}

/** A broker's routes as plain data. */
export interface RouteList {
  incoming: IncomingRoute[];
  outgoing: OutgoingRoute[];
}

export function routesOf(subscriptions: Subscriptions, table: RouteTable, naming: Naming): RouteList {
  const incoming = incomingRoutes(subscriptions, naming);
  const names = new Set([...table.outgoing.names, ...incoming.flatMap(({ publishes }) => publishes)]);
  return { incoming, outgoing: Array.from(names, (name) => outgoingRoute(table, naming, name)) };
}

function incomingRoutes(subscriptions: Subscriptions, naming: Naming): IncomingRoute[] {
  return subscriptions.all.flatMap(({ plan }) =>
    plan.handlers.map(({ handler, options, retry }) =>
      withSchema(options, {
        name: handler.route,
        handler: handler.label,
        queue: plan.queue,
        errorQueue: errorQueueName(plan.queue),
        temporary: plan.temporary,
        exchange: options.exchange ? naming(options.exchange, 'exchange') : undefined,
        routingKeys: [options.routingKey ?? []].flat(),
        types: [options.type ?? []].flat(),
        responds: handler.responds,
        publishes: [...handler.publishes],
        prefetch: plan.options.prefetch,
        attempts: retry.attempts,
        contentType: options.contentType,
        envelope: envelopeName(plan.options),
      }),
    ),
  );
}

export function outgoingRoute(table: RouteTable, naming: Naming, name: string): OutgoingRoute {
  const options = overlay(table.defaults.outgoing, table.outgoing.get(name));
  const { exchange = '', to = name, type, contentType, contentEncoding, deliveryMode } = options;
  const key = typeof to === 'string' ? to : undefined;
  return withSchema(options, {
    name,
    exchange: naming(exchange, 'exchange'),
    routingKey: key !== undefined && exchange === '' ? naming(key, 'queue') : key,
    type,
    contentType,
    contentEncoding,
    persistent: deliveryMode ? deliveryMode === 2 : options.persistent !== false,
    envelope: envelopeName(options),
  });
}

function envelopeName({ envelope }: PipelineOptions): RouteInfo['envelope'] {
  return typeof envelope === 'object' ? 'custom' : envelope || undefined;
}

function withSchema<T>({ schema }: PipelineOptions, route: T): T {
  return Object.defineProperty(route, 'schema', { value: schema });
}
