import { hostname } from 'node:os';
import type { Broker } from '../broker/broker.js';
import { subscriptionHealth } from '../broker/health.js';
import type { AmqpLogger } from '../common/log.js';
import type { QueueSubscription } from '../consuming/queue-subscription.js';
import type { Outbox } from '../database/outbox/outbox.js';
import { partitionName } from '../pipeline/stored-format.js';
import type { QueueAccess } from '../queues/resolved-queue.js';
import type { Local } from './api.js';
import { graphOf } from './graph.js';
import { RateHistory } from './rate-history.js';
import { shown } from './shown.js';
import type { Source, WatchedQueue } from './source.js';

/** The subscriptions of one broker of a running app. */
export class AppSource implements Source {
  readonly rates = new RateHistory(() => this.broker.runtime.subscriptions.all);

  constructor(private readonly broker: Broker) {}

  get access(): QueueAccess {
    return this.broker.runtime.queueAccess;
  }

  get log(): AmqpLogger {
    return this.broker.runtime.log;
  }

  get outbox(): Outbox | undefined {
    return this.broker.outbox;
  }

  summary(): ReturnType<Source['summary']> {
    const { broker } = this;
    const { status, connections, outbox } = broker.health();
    return {
      title: shown(broker.runtime.settings.appName),
      instance: `${hostname()}, process ${process.pid}`,
      healthy: status === 'up',
      connections,
      outbox,
      graph: graphOf(broker.topology, broker.routes.incoming),
    };
  }

  queues(): WatchedQueue[] {
    const { subscriptions, settings } = this.broker.runtime;
    return subscriptions.all.map((subscription) => ({
      id: subscription.routes[0]!,
      handlers: subscription.plan.handlers.map(({ handler }) => handler.label),
      retryQueues: subscription.retryQueues,
      partitions: Array.from({ length: subscription.plan.options.partitions ?? 0 }, (_, n) =>
        partitionName(subscription.queue, n),
      ),
      exists: settings.consume || !subscription.plan.temporary,
      consumer: settings.consume ? { subscription, describe: () => this.describe(subscription) } : undefined,
    }));
  }

  private describe(subscription: QueueSubscription): Local {
    const { state, reason } = subscriptionHealth(subscription);
    return {
      state,
      reason,
      running: subscription.counts.pending,
      duplicates: subscription.counts.duplicates,
      expired: subscription.counts.expired,
      rates: this.rates.of(subscription),
    };
  }
}
