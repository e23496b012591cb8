import { hostname } from 'node:os';
import type { Broker } from '../broker/broker.js';
import type { AmqpLogger } from '../common/log.js';
import type { Outbox } from '../database/outbox/outbox.js';
import type { Fleet } from '../instances/fleet.js';
import { partitionName } from '../pipeline/stored-format.js';
import type { QueueAccess } from '../queues/resolved-queue.js';
import { nameOf } from './flows.js';
import { graphOf } from './graph.js';
import { shown } from './shown.js';
import { announcedQueues, type Source, type WatchedQueue } from './source.js';

/** The subscriptions of one broker of a running app. */
export class AppSource implements Source {
  constructor(private readonly broker: Broker) {}

  get access(): QueueAccess {
    return this.broker.runtime.queueAccess;
  }

  get fleet(): Fleet {
    return this.broker.runtime.fleet;
  }

  get log(): AmqpLogger {
    return this.broker.runtime.log;
  }

  get outbox(): Outbox | undefined {
    return this.broker.outbox;
  }

  summary(): ReturnType<Source['summary']> {
    const { broker, fleet } = this;
    const { appName } = broker.runtime.settings;
    const { status, connections, outbox } = broker.health();
    return {
      title: shown(appName),
      instance: nameOf({ host: hostname(), pid: process.pid }),
      healthy: status === 'up',
      connections,
      outbox,
      graph: graphOf([{ name: appName, sketch: fleet.sketch() }]),
    };
  }

  queues(): WatchedQueue[] {
    const { subscriptions, settings } = this.broker.runtime;
    const announced = announcedQueues(this.fleet.others);
    return subscriptions.all.map((subscription) => {
      const { queue: name, handlers, options, temporary } = subscription.plan;
      const others = temporary ? [] : (announced.get(name)?.retryQueues ?? []);
      return {
        id: subscription.routes[0]!,
        name,
        handlers: handlers.map(({ handler }) => handler.label),
        retryQueues: [...new Set([...subscription.retryQueues, ...others])],
        partitions: Array.from({ length: options.partitions ?? 0 }, (_, n) => partitionName(name, n)),
        exists: settings.consume || !temporary,
        subscription: settings.consume ? subscription : undefined,
      };
    });
  }
}
