import type { Connection } from '../client/connection.js';
import { quote } from '../common/text.js';
import { ignore } from '../common/thrown.js';
import { Consumer } from '../consuming/consumer/consumer.js';
import { timeoutBreaksOrder, withoutBrokerTimeout } from '../consuming/consumer/consumer-timeout.js';
import type { FeedContext } from '../consuming/feed.js';
import type { Fleet } from '../instances/fleet.js';
import type { ReconnectingConnection } from '../pool/reconnecting-connection.js';
import { routerName } from './layout.js';
import { RoutingSession, type RoutingParts } from './routing-session.js';

/** Always the same, since a lower prefetch than the last router's would reorder what that gave back. */
const PREFETCH = 500;

export interface RouterParts extends RoutingParts {
  /** An alarm blocks a connection that publishes, and its acks with it, so no partition is consumed on this one. */
  link: ReconnectingConnection;
  fleet: Fleet;
}

/** The consumer of a partitioned route's own queue. Every instance has one, and the broker lets one at a time be active. */
export class Router {
  readonly consumer: Consumer;
  /** The partitions exist, in the number that this app asks for. */
  established = false;
  paused = false;
  private routing: RoutingSession | undefined;
  private started = false;
  private heldBack = false;
  /** The partitions may hold what another router has spread over another number of them. */
  private mustAwaitEmpty = false;
  private readonly endWatch: () => void;

  constructor(
    private readonly context: FeedContext,
    private readonly parts: RouterParts,
    private readonly onEstablished: () => void,
  ) {
    const { source, link, fleet } = parts;
    this.endWatch = fleet.pauses.watch(routerName(source.name), (paused) => {
      this.paused = paused;
      parts.log.log(
        `The router of ${quote(source.name)} is ${paused ? 'paused' : 'resumed'} for all instances.`,
      );
      this.follow();
    });
    this.consumer = new Consumer({
      ...context.consumerOptions,
      link,
      prepare: (connection, mustRedeclare) => this.prepare(connection, mustRedeclare),
      hooksFor: (session) => {
        const routing = new RoutingSession(session, parts);
        this.routing = routing;
        return {
          onDelivery: (received) => routing.take(source.bindings.asCopy(received, source.name)),
          onRetired: () => routing.stop(),
          onTakenBack: ignore,
          cancel: (send) => send(),
          quorum: source.type === 'quorum',
          ordered: true,
        };
      },
      // Copies that are under way are waited for, so that the next router does not send them again.
      onLeaving: (session) => {
        this.routing?.stop();
        const waits = this.routing!.inFlight > 0 && session.channel.connection.blocked === undefined;
        if (waits) session.on('idle', () => session.retire('close'));
        return waits ? 'hold' : 'close';
      },
      onSubscribed: () => context.onSubscribed(),
    });
  }

  get working(): boolean {
    return this.consumer.consuming || this.rests;
  }

  get obstacle(): string | undefined {
    return this.consumer.consuming ? this.routing?.obstacle : undefined;
  }

  /**
   * The router goes on while the route is paused or its breaker is open. Each stop would give messages back, and at its
   * delivery limit the route's queue drops them.
   */
  start(): void {
    this.started = true;
    this.follow();
  }

  /** Keeps this instance from routing, or lets it again. */
  holdBack(heldBack: boolean): void {
    this.heldBack = heldBack;
    this.mustAwaitEmpty ||= heldBack;
    this.follow();
  }

  async stop(): Promise<void> {
    this.endWatch();
    await this.consumer.stop();
    await this.routing?.removeMark();
  }

  /** The partitions are declared by a router that is about to consume, so it cannot rest before that. */
  private get rests(): boolean {
    return (this.paused || this.heldBack) && this.established;
  }

  private follow(): void {
    this.consumer.want(this.started && !this.rests ? PREFETCH : 0);
  }

  private async prepare(connection: Connection, mustRedeclare: boolean): ReturnType<FeedContext['prepare']> {
    const { source, layout, fleet } = this.parts;
    const { queue, options } = await this.context.prepare(connection, mustRedeclare);
    if (!this.established) await layout.establish(connection, fleet.partitionCountsOf(queue));
    if (this.mustAwaitEmpty) await layout.assertEmpty(connection);
    this.mustAwaitEmpty = this.heldBack;
    if (fleet.isMember) await fleet.pauses.look(connection, routerName(queue));
    this.established = true;
    this.follow();
    this.onEstablished();
    return { queue, options: timeoutBreaksOrder(source) ? withoutBrokerTimeout(options) : options };
  }
}
