import type { Connection } from '../../client/connection.js';
import type { Delivery as Received } from '../../client/delivery.js';
import { type Origin, isRetry } from '../../pipeline/origin.js';
import { topicMatches, topicWords } from '../../protocol/topic.js';
import { routesByKey } from '../../rabbitmq/plugins.js';
import type { TopologyKeeper } from '../../topology/keeper.js';
import { probeExchangeType } from '../../topology/probe.js';
import type { Naming } from '../../topology/topology.js';
import type { QueuePlan } from '../plan.js';

/** What this app knows of the ways into one queue. */
export class QueueBindings {
  private readonly handlerExchanges: ReadonlySet<string>;
  /** The types that the broker has named for exchanges which `topology` does not list. */
  private readonly learntTypes = new Map<string, string | undefined>();

  constructor(
    private readonly plan: QueuePlan,
    private readonly keeper: TopologyKeeper,
    private readonly naming: Naming,
  ) {
    const exchanges = plan.handlers.flatMap(({ options }) => options.exchange || []);
    this.handlerExchanges = new Set(exchanges.map((name) => naming(name, 'exchange')));
  }

  /** Only a queue with several handlers, or with `strictRouting`, depends on what its bindings' keys mean. */
  async learnExchangeTypes(connection: Connection): Promise<void> {
    const { plan, keeper } = this;
    if (!keeper.mayDeclare || (plan.handlers.length === 1 && !plan.options.strictRouting)) return;
    for (const exchange of this.handlerExchanges) {
      if (keeper.topology.exchange(exchange)?.implied)
        this.learntTypes.set(exchange, await probeExchangeType(connection, exchange));
    }
  }

  /** The type of the exchange that a handler names, if that exchange does not route by key. */
  keylessTypeOf(handlerExchange: string | undefined): string | undefined {
    const exchange = handlerExchange && this.naming(handlerExchange, 'exchange');
    return exchange && this.ignoresKeys(exchange) ? this.typeOf(exchange) : undefined;
  }

  /**
   * A retry queue that someone else has made may send its messages back through an exchange. If that is none by which
   * senders reach this queue, such a message counts as having come through the default exchange, as copies do.
   */
  asCopy(received: Received, queue: string): Received {
    const { exchange, routingKey, properties } = received;
    if (exchange === '' || !properties.headers || !isRetry(properties.headers, queue)) return received;
    const addressedToQueue = routingKey === queue || routingKey.startsWith(`${queue}.retry.`);
    const bound = this.keeper.topology.bindingsOf(this.plan.queue).some(({ source }) => source === exchange);
    const open = bound || this.handlerExchanges.has(exchange);
    return addressedToQueue && !open ? { ...received, exchange: '' } : received;
  }

  /** Whether a binding accounts for the message. It may have come through other exchanges first. */
  match({ exchange, routingKey }: Origin): boolean {
    return exchange === '' || this.ignoresKeys(exchange) || this.sourcesFor(routingKey).length > 0;
  }

  /** Whether the message is from the exchange of another handler, and nothing leads from there to `handlerExchange`. */
  bypassed({ exchange, routingKey }: Origin, handlerExchange: string): boolean {
    if (exchange === this.naming(handlerExchange, 'exchange') || !this.handlerExchanges.has(exchange))
      return false;
    if (this.ignoresKeys(exchange) || this.sourcesFor(routingKey).includes(exchange)) return false;
    const { bindings } = this.keeper.topology.whole;
    const forwards = bindings.some(({ type, source }) => type === 'exchange' && source === exchange);
    return !forwards && !this.keeper.topology.exchange(exchange)?.arguments['alternate-exchange'];
  }

  /** Whether a message from `exchange` can have come through `handlerExchange`, as far as this app knows. */
  leadsTo(exchange: string, handlerExchange: string): boolean {
    if (exchange === this.naming(handlerExchange, 'exchange')) return true;
    const bound = this.keeper.topology.bindingsOf(this.plan.queue).some(({ source }) => source === exchange);
    return exchange !== '' && !bound && !this.handlerExchanges.has(exchange);
  }

  private sourcesFor(routingKey: string): string[] {
    const words = topicWords(routingKey);
    return this.keeper.topology
      .bindingsOf(this.plan.queue)
      .filter(
        (binding) => this.ignoresKeys(binding.source) || topicMatches(topicWords(binding.routingKey), words),
      )
      .map(({ source }) => source);
  }

  private ignoresKeys(exchange: string): boolean {
    return !routesByKey(this.typeOf(exchange) ?? 'topic');
  }

  private typeOf(exchange: string): string | undefined {
    return this.learntTypes.get(exchange) ?? this.keeper.topology.exchangeType(exchange);
  }
}
