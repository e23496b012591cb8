import type { Delivery as Received } from '../../client/delivery.js';
import { isRetry, type Origin } from '../../pipeline/copies.js';
import { topicMatches, topicWords } from '../../protocol/topic.js';
import type { TopologyKeeper } from '../../topology/keeper.js';
import type { Naming } from '../../topology/topology.js';
import type { QueuePlan } from '../plan.js';

/** What this app knows of the ways into one queue. */
export class QueueBindings {
  private readonly handlerExchanges: ReadonlySet<string>;

  constructor(
    private readonly plan: QueuePlan,
    private readonly keeper: TopologyKeeper,
    private readonly naming: Naming,
  ) {
    const exchanges = plan.handlers.flatMap(({ options }) => options.exchange || []);
    this.handlerExchanges = new Set(exchanges.map((name) => naming(name, 'exchange')));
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
    const type = this.keeper.topology.exchangeType(exchange);
    return type !== undefined && type !== 'topic' && type !== 'direct';
  }
}
