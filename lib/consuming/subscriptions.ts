import { suggest } from '../common/suggest.js';
import { quote } from '../common/text.js';
import type { RouteTable } from '../config/route-table.js';
import { ConfigError } from '../protocol/errors.js';
import { checkPlan, needsOf, planQueues, type Handler, type QueuePlan } from './plan.js';
import { QueueSubscription } from './queue-subscription.js';
import type { SubscriptionParts } from './subscription-parts.js';
import { warnOfWiring } from './wiring-warnings.js';

/** The subscriptions of one broker, each with what it needs from the topology. */
export class Subscriptions {
  private readonly needs = new Map<QueueSubscription, () => void>();
  private readonly byName = new Map<string, QueueSubscription>();

  constructor(
    private readonly table: RouteTable,
    private readonly parts: SubscriptionParts,
  ) {}

  get all(): QueueSubscription[] {
    return [...this.needs.keys()];
  }

  /** Adds all of them, or none. It does not start them. */
  add(handlers: readonly Handler[]): QueueSubscription[] {
    const { settings, keeper, log } = this.parts;
    const plans = planQueues(handlers, this.table, settings.naming);
    const replaced = plans.flatMap(namesOf).flatMap((name) => this.byName.get(name) ?? []);
    const taken = replaced.find(({ state }) => state !== 'stopped');
    if (taken) {
      throw new ConfigError(
        `The route ${quote(taken.routes[0]!)} already has a subscription, on queue ${quote(taken.queue)}. Stop it first.`,
      );
    }
    const withdrawals: (() => void)[] = [];
    try {
      for (const plan of plans) withdrawals.push(keeper.topology.need(needsOf(plan)));
      const added = plans.map((plan) => {
        const declared = plan.temporary ? undefined : keeper.topology.queue(plan.queue);
        checkPlan(plan, declared);
        warnOfWiring(plan, keeper, log);
        return new QueueSubscription(plan, this.parts, this);
      });
      replaced.forEach(this.remove);
      for (const [index, subscription] of added.entries()) {
        this.needs.set(subscription, withdrawals[index]!);
        for (const name of namesOf(subscription.plan)) this.byName.set(name, subscription);
      }
      return added;
    } catch (error) {
      for (const withdraw of withdrawals) withdraw();
      throw error;
    }
  }

  /** By the name of one of its routes, or else of its queue. */
  find(name: string): QueueSubscription | undefined {
    return this.ofRoute(name) ?? this.all.find(({ plan }) => plan.name === name);
  }

  ofRoute(route: string): QueueSubscription | undefined {
    return this.byName.get(`route ${route}`);
  }

  get(name: string): QueueSubscription {
    const found = this.find(name);
    if (found) return found;
    const known = this.all.flatMap(({ routes }) => routes);
    throw new ConfigError(`There is no subscription ${quote(String(name))}. ${suggest(String(name), known)}`);
  }

  readonly remove = (subscription: QueueSubscription): void => {
    if (!this.needs.has(subscription)) return;
    this.needs.get(subscription)!();
    for (const name of namesOf(subscription.plan)) this.byName.delete(name);
    this.needs.delete(subscription);
  };
}

/** What no two subscriptions may share. */
function namesOf({ queue, temporary, handlers }: QueuePlan): string[] {
  return [
    `${temporary ? 'temporary' : 'queue'} ${queue}`,
    ...handlers.map(({ handler }) => `route ${handler.route}`),
  ];
}
