import { ClosedError, TimeoutError } from '../client/errors.js';
import type { EventLoopWatch } from '../common/event-loop-watch.js';
import { Log, type AmqpLogger } from '../common/log.js';
import { quote } from '../common/text.js';
import { sentence } from '../common/thrown.js';
import {
  toSettings,
  type BrokerOptions,
  type RoutingOptions,
  type Settings,
} from '../config/broker-options.js';
import { PipelineFactory } from '../config/pipeline-factory.js';
import { PlugResolver, type PlugFactory } from '../config/plug-resolver.js';
import { RouteTable } from '../config/route-table.js';
import { needsFleet } from '../consuming/membership.js';
import type { Handler } from '../consuming/plan.js';
import type { QueueSubscription } from '../consuming/queue-subscription.js';
import { Subscriptions } from '../consuming/subscriptions.js';
import { Fleet } from '../instances/fleet.js';
import { partitioning } from '../partitions/partition-feed.js';
import { FailureLog } from '../pipeline/failure-log.js';
import type { DatabaseRuntime } from '../database/database-runtime.js';
import type { SqlDatabase } from '../database/sql-database.js';
import { CopyPublisher } from '../publishing/copy-publisher.js';
import { Rehearsal } from '../publishing/rehearsal.js';
import { HeldBack } from '../queues/held-back.js';
import { JsonReader } from '../serialization/json-reader.js';
import { Serializers } from '../serialization/serializers.js';
import { isRefusal } from '../pool/dialer.js';
import type { Pool } from '../pool/pool.js';
import type { ReconnectingConnection } from '../pool/reconnecting-connection.js';
import { Publisher } from '../publishing/publisher.js';
import { Transactions } from '../publishing/transactions.js';
import type { QueueAccess } from '../queues/resolved-queue.js';
import { LookLocks } from '../queues/look-locks.js';
import { ZeroCheck } from '../topology/zero-check.js';
import { Requester } from '../rpc/requester.js';
import { Responder } from '../rpc/responder.js';
import { TopologyKeeper } from '../topology/keeper.js';
import { restoreWhenUnroutable } from '../topology/restorer.js';
import { isLasting } from '../topology/topology.js';
import { createDialer, createPool, keepAlive } from './connections.js';
import { logEvent } from './event-log.js';
import { Events } from './events.js';
import type { SharedParts } from './shared-parts.js';
import { sketchOf } from './sketch.js';

/** What a broker gets from the app around it. */
export interface Host {
  /** Used unless the options name one. */
  logger: AmqpLogger;
  createPlug: PlugFactory;
  shared: SharedParts;
  /** The app's last chance to add routes and topology, whoever starts the broker. */
  beforeConnect?: () => void;
}

/** The parts of one broker, and its life: `connect`, `consume`, `drain`, `close`. */
export class Runtime {
  readonly settings: Settings;
  readonly log: Log;
  readonly events: Events;
  readonly table: RouteTable;
  readonly pipelines: PipelineFactory;
  readonly keeper: TopologyKeeper;
  readonly pool: Pool;
  readonly publisher: Publisher;
  readonly transactions: Transactions;
  readonly requester: Requester;
  readonly subscriptions: Subscriptions;
  readonly fleet: Fleet;
  readonly queueAccess: QueueAccess;
  readonly database: DatabaseRuntime | undefined;
  private readonly eventLoop: EventLoopWatch;
  private readonly closed = new AbortController();
  private readonly beforeConnect: Host['beforeConnect'];
  private opening: Promise<void> | undefined;
  private started = false;
  private consuming = false;
  /** The milliseconds that the start has waited so far. */
  private waited = 0;
  /** Resolves with the milliseconds of `shutdownTimeout` that are left. */
  private draining: Promise<number> | undefined;
  private closing: Promise<void> | undefined;

  constructor(options: BrokerOptions, host: Host) {
    const { asyncContext, memory, eventLoop, suspects } = host.shared;
    const settings = toSettings(options);
    const { appName, limits, naming, backoff } = settings;
    const log = new Log(options.logger ?? host.logger);
    const failures = new FailureLog(log);
    const events = new Events((event) => logEvent(log, failures, event));
    const table = new RouteTable(options);
    const pipelines = new PipelineFactory(new PlugResolver(table, host.createPlug), {
      appName,
      limits,
      logger: log,
      failures,
      serializers: new Serializers(options.serializers, new JsonReader(options.largeIntegers, log)),
      inheritedCorrelationId: () => asyncContext.current?.correlationId,
    });
    const dialer = createDialer(
      options,
      settings,
      log,
      memory.forBroker(() => keeper.topology.whole),
    );
    const keeper: TopologyKeeper = new TopologyKeeper({
      queueType: options.topology?.queueType,
      dial: () => dialer.dial('topology', this.closed.signal),
      onOtherType: (queue, type) =>
        log.warnOnce(
          `type ${queue}`,
          `The queue ${quote(queue)} exists as a ${type} queue, and is used as it is. topology.queueType applies only to new queues.`,
        ),
      mode: options.topology?.mode ?? 'declare',
      naming,
      backoff,
      onFailure: (error) => events.emit({ type: 'topologyFailed', error }),
    });
    const pool = createPool(dialer, { settings, keeper, events, log });
    const publisher = new Publisher({
      pool,
      topology: keeper.topology,
      log,
      table,
      settings,
      pipelines,
      events,
      outbox: () => this.database?.writer,
      reserveForParking: async (connection) => {
        if (settings.consume) await this.subscriptions.all[0]?.reserveForParking(connection);
      },
    });
    const database = options.database as SqlDatabase | undefined;
    if (database) host.shared.claimOutbox(database);
    this.database = database?.open({
      publisher,
      pool,
      settings,
      log,
      asyncContext,
      topology: () => keeper.topology.whole,
      virtualHost: () => dialer.virtualHost(this.closed.signal),
    });
    const transactions = new Transactions({
      publisher,
      rehearsal: new Rehearsal(pool),
      pool,
      table,
      asyncContext,
      log,
    });
    const copies = new CopyPublisher(pool.copies, log);
    const fleet = new Fleet(pool, settings, log, () => sketchOf(this));
    const subscriptions = new Subscriptions(table, {
      fleet,
      partitioning: partitioning({ pool, fleet, pipelines, copies }),
      copies,
      settings,
      keeper,
      pool,
      pipelines,
      events,
      log,
      asyncContext,
      eventLoop,
      suspects,
      inbox: this.database?.inbox,
      createReplier: (envelope) => new Responder(envelope, publisher, table.defaults.outgoing),
    });
    this.settings = settings;
    this.log = log;
    this.events = events;
    this.table = table;
    this.pipelines = pipelines;
    this.keeper = keeper;
    this.pool = pool;
    this.publisher = publisher;
    this.transactions = transactions;
    this.requester = new Requester({ publisher, pool, table, settings, pipelines, events });
    this.subscriptions = subscriptions;
    this.fleet = fleet;
    this.queueAccess = {
      table,
      naming,
      keeper,
      pool,
      copies,
      pipelines,
      subscriptions,
      publisher,
      transactions,
      lookLocks: new LookLocks(log),
      heldBack: new HeldBack(copies, log),
      zeroCheck: new ZeroCheck(pool.dial),
    };
    this.eventLoop = eventLoop;
    this.beforeConnect = host.beforeConnect;
    restoreWhenUnroutable(keeper, pool, this.closed.signal);
    this.extend(options, 'forRoot');
  }

  /** Whether `connect` has begun to open the connections. */
  get connecting(): boolean {
    return this.keeper.inUse;
  }

  /** Adds routes, pipelines and topology. `source` names them in errors. */
  extend(part: RoutingOptions, source: string): void {
    this.table.add(part, source);
    if (part.topology) this.keeper.topology.add(part.topology);
  }

  /** Checks the configuration, then opens the connections and applies the topology. Publishing works after it. */
  connect(): Promise<void> {
    return (this.opening ??= this.open());
  }

  private async open(): Promise<void> {
    this.beforeConnect?.();
    const { pool, settings } = this;
    const { queues } = this.keeper.topology.whole;
    this.publisher.check();
    await this.pipelines.plugs.ready();
    const consumers = this.subscriptions.all.map(({ link }) => link);
    if (queues.some(({ exclusive }) => exclusive)) consumers.push(pool.owner);
    const links = new Set([...pool.publishers, ...(settings.consume ? consumers : [])]);
    this.keeper.inUse = true;
    this.eventLoop.start();
    this.closed.signal.addEventListener('abort', keepAlive(pool, this.eventLoop, this.log));
    for (const link of links) link.start();
    const since = performance.now();
    if (settings.startup === 'wait')
      await Promise.all([...Array.from(links, (link) => this.reach(link)), this.database?.reach()]);
    this.database?.start();
    if (settings.announce) this.fleet.start();
    this.waited = performance.now() - since;
    this.started = true;
  }

  /** Starts the subscriptions. */
  async consume(): Promise<void> {
    const { consume, startup, startupTimeout } = this.settings;
    if (!consume) return;
    const { all } = this.subscriptions;
    this.consuming = true;
    for (const name of this.table.incoming.names) {
      if (this.subscriptions.ofRoute(name)) continue;
      this.log.warn(`The incoming route ${quote(name)} has no handler yet, so nothing consumes it.`);
    }
    // Each subscription must know from its first consumer on whether it follows a pause for all.
    if (all.some(({ plan }) => needsFleet(plan))) this.fleet.start();
    for (const subscription of all) subscription.start();
    const left = Math.max(startupTimeout - this.waited, startupTimeout / 10);
    if (startup === 'wait') await Promise.all(all.map((subscription) => subscription.ready(left)));
  }

  /** Adds a subscription to a broker that may be running. Before `consume` it only declares the queue, unless it is to start `now`. */
  async subscribe(handler: Handler, start?: 'now'): Promise<QueueSubscription> {
    const { settings, pool } = this;
    if (this.draining) throw new ClosedError('The broker is shutting down, and takes no new subscription.');
    const subscription = this.subscriptions.add([handler])[0]!;
    const waits = this.connecting && (settings.startup === 'wait' || pool.publishers[0]!.connection);
    try {
      await this.pipelines.plugs.ready();
      if (!settings.consume) {
        this.log.warn(`Not subscribing to ${quote(handler.route)}, because consume is false.`);
        await subscription.stop();
      } else if (this.consuming || start === 'now') {
        subscription.start();
        if (waits) await subscription.ready(settings.startupTimeout);
      } else if (waits) {
        await subscription.source.declare(await subscription.link.ready(settings.startupTimeout, isFatal));
      }
    } catch (error) {
      await subscription.stop();
      throw error;
    }
    return subscription;
  }

  /** Stops the subscriptions, waits for their handlers, and stops the relay. Publishing still works after it. */
  drain(): Promise<number> {
    return (this.draining ??= (async () => {
      const { shutdownTimeout } = this.settings;
      const since = performance.now();
      // Some of the time is kept for the confirms and the goodbye.
      const forHandlers = shutdownTimeout - Math.min(1000, shutdownTimeout / 10);
      const pending = this.subscriptions.all.reduce((sum, { counts }) => sum + counts.pending, 0);
      if (pending > 0)
        this.log.log(`Waiting up to ${shutdownTimeout} ms for ${pending} unfinished message(s).`);
      await Promise.all(this.subscriptions.all.map((subscription) => subscription.drain(forHandlers)));
      // Stop the relay now, because the app's own modules close their database pool before the broker closes.
      await this.database?.stop(shutdownTimeout - (performance.now() - since));
      return shutdownTimeout - (performance.now() - since);
    })());
  }

  close(): Promise<void> {
    return (this.closing ??= (async () => {
      const left = await this.drain();
      await this.fleet.close();
      this.requester.close();
      // After a failed start there is no connection to wait for.
      await this.pool.close(Math.max(0, left), this.started);
      await this.queueAccess.zeroCheck.close();
      this.closed.abort();
      this.events.emit({ type: 'closed' });
    })());
  }

  private async reach(link: ReconnectingConnection): Promise<void> {
    const { startupTimeout } = this.settings;
    try {
      await link.ready(startupTimeout, isFatal);
    } catch (error) {
      if (!(error instanceof TimeoutError)) throw error;
      throw new TimeoutError(
        'STARTUP_TIMEOUT',
        `The broker was not ready within the ${startupTimeout} ms of startupTimeout: ` +
          `${sentence(link.lastError ?? 'it did not answer')} ` +
          "Check url, or set startup: 'background' to start without it.",
        { cause: link.lastError },
      );
    }
  }
}

function isFatal(error: Error): boolean {
  return isRefusal(error) || isLasting(error);
}
