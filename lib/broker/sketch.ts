import type { Settings } from '../config/broker-options.js';
import type { RouteTable } from '../config/route-table.js';
import type { Subscriptions } from '../consuming/subscriptions.js';
import type { Sketch } from '../instances/announcement.js';
import type { Publisher } from '../publishing/publisher.js';
import type { TopologyKeeper } from '../topology/keeper.js';
import { outgoingRoute, routesOf } from './routes.js';

interface Parts {
  subscriptions: Subscriptions;
  table: RouteTable;
  settings: Settings;
  keeper: TopologyKeeper;
  publisher: Publisher;
}

/** The ways of an app's messages, for the page's picture. It has the routes that are configured or have been used. */
export function sketchOf({ subscriptions, table, settings: { naming }, keeper, publisher }: Parts): Sketch {
  const { exchanges, queues, bindings } = keeper.topology.whole;
  const { incoming, outgoing } = routesOf(subscriptions, table, naming);
  const routes = new Set([...outgoing.map(({ name }) => name), ...publisher.usedRoutes]);
  return {
    exchanges: exchanges.map(({ name, type, implied }) => ({ name, type: implied ? undefined : type })),
    queues: queues.map(({ name }) => name),
    bindings: bindings.map(({ source, type, destination, routingKey }) => ({
      source,
      type,
      destination,
      routingKey,
    })),
    handlers: incoming.map(({ handler, queue, temporary, exchange, routingKeys, types }) => ({
      name: handler,
      queue,
      types,
      temporary: temporary ? { exchange: exchange ?? '', routingKeys } : undefined,
    })),
    targets: [...routes].filter(Boolean).map((route) => {
      const { exchange, routingKey } = outgoingRoute(table, naming, route);
      return { exchange, routingKey };
    }),
  };
}
