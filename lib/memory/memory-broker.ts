import { once } from 'node:events';
import { createServer, type AddressInfo, type Server } from 'node:net';
import type { Duplex } from 'node:stream';
import { AmqpError, ConfigError } from '../protocol/errors.js';
import type { Properties } from '../protocol/properties.js';
import { BrokerConnection } from './connection.js';
import type { BrokerContext, Publication } from './context.js';
import type { StoredMessage } from './message.js';
import { toSettings, type MemoryBrokerOptions } from './options.js';
import { createPipe, refusedPipe } from './pipe.js';
import { Refusal } from './refusal.js';
import { Scheduler } from './scheduler.js';
import { VirtualHost } from './virtual-host.js';

export type { MemoryBrokerOptions, Publication };

/** @internal */
export interface QueueState {
  readonly vhost: string;
  readonly name: string;
  readonly type: 'classic' | 'quorum';
  readonly ready: number;
  readonly unacked: number;
  /** The tags of the queue's consumers. */
  readonly consumers: readonly string[];
}

/** @internal The message's properties and body are the broker's own: do not change them. */
export interface ReadyMessage {
  readonly exchange: string;
  readonly routingKey: string;
  readonly properties: Properties;
  readonly body: Buffer;
  readonly redelivered: boolean;
  /** On the broker's clock. */
  readonly expiresAt: number | undefined;
}

const LOOPBACK = '127.0.0.1';

/**
 * A broker inside this process that speaks AMQP 0-9-1 and behaves like RabbitMQ. It is for tests and
 * development only: it stores nothing on disk, so every message is gone when the process ends.
 *
 * @example
 * const memory = new MemoryBroker();
 * const url = await memory.listen(); // any AMQP client can connect to this
 * await memory.close();
 */
export class MemoryBroker {
  private readonly scheduler = new Scheduler();
  private readonly hosts = new Map<string, VirtualHost>();
  private readonly connections = new Map<Duplex, BrokerConnection>();
  private readonly servers = new Set<Promise<Server>>();
  private readonly taps = new Set<(publication: Publication) => void>();
  private readonly faults = { alarm: undefined as string | undefined, nackPublishes: false, refuse: false };
  private readonly context: BrokerContext;
  private closed: Promise<void> | undefined;

  constructor(options: MemoryBrokerOptions = {}) {
    const { scheduler, faults, taps } = this;
    this.context = {
      settings: toSettings(options),
      scheduler,
      faults,
      taps,
      openHost: (name) => this.host(name),
    };
  }

  /** Opens a connection without a socket and returns the client's end. Give it to a client as its `transport`. */
  readonly transport = (): Duplex => {
    if (this.faults.refuse || this.closed) return refusedPipe(this.scheduler);
    const [client, server] = createPipe(this.scheduler);
    this.accept(server);
    return client;
  };

  /**
   * Serves the broker on loopback, and resolves with its URL.
   * @param port By default, a free port.
   */
  async listen(port = 0): Promise<string> {
    if (this.closed) throw new AmqpError('BROKER_CLOSED', 'This MemoryBroker is closed. Create a new one.');
    if (!Number.isInteger(port) || port < 0 || port > 0xffff) {
      throw new ConfigError('MemoryBroker: the port must be a whole number from 0 to 65535.');
    }
    const server = createServer({ noDelay: true }, (socket) => {
      if (this.faults.refuse || this.closed) socket.resetAndDestroy();
      else this.accept(socket);
    });
    const listening = once(server.listen(port, LOOPBACK), 'listening').then(() => server);
    this.servers.add(listening);
    try {
      await listening;
    } catch (cause) {
      this.servers.delete(listening);
      const message = `MemoryBroker cannot listen on port ${port} (${(cause as Error).message}). Leave the port out to get a free one.`;
      throw new AmqpError('LISTEN_FAILED', message, { cause });
    }
    return `amqp://${LOOPBACK}:${(server.address() as AddressInfo).port}`;
  }

  /** Closes every connection, stops listening and forgets every message. The broker cannot be used again. */
  close(): Promise<void> {
    return (this.closed ??= this.stop());
  }

  /** Makes new connections fail, with `ECONNREFUSED` in the process and a reset over a socket. Open ones go on. */
  refuseConnections(on = true): void {
    this.faults.refuse = on;
  }

  /** Cuts every connection without a word, as a network failure does. Unsettled deliveries go back to their queues. */
  dropConnections(): void {
    for (const connection of this.connections.values()) connection.drop();
    this.scheduler.settle();
  }

  /** Raises a resource alarm: connections that publish get `connection.blocked` and are not read until `unblock()`. */
  block(reason = 'low on memory'): void {
    if (typeof reason !== 'string' || !reason.isWellFormed() || Buffer.byteLength(reason) > 255) {
      throw new ConfigError('MemoryBroker: the reason for blocking must be text of at most 255 bytes.');
    }
    this.setAlarm(reason);
  }

  /** Ends the alarm. What was published meanwhile is handled now, in order. */
  unblock(): void {
    this.setAlarm(undefined);
  }

  /** Refuses every publish, as a full queue does: the message is discarded, and nacked if the channel has confirms. */
  nackPublishes(on = true): void {
    this.faults.nackPublishes = on;
  }

  /**
   * Closes every connection with code 320, and keeps only what RabbitMQ has on disk: durable exchanges and
   * queues, their bindings, persistent messages and all those in quorum queues. Faults stay as they were set.
   */
  restart(): void {
    for (const connection of this.connections.values()) connection.shutDown();
    for (const host of this.hosts.values()) host.restart();
    this.scheduler.settle();
  }

  /** The broker's time in milliseconds since the epoch: real time, plus all that `advance` has added. */
  now(): number {
    return this.scheduler.now();
  }

  /**
   * Moves the broker's clock forward. Messages and queues expire on the way, in order, so a message can pass
   * through several TTL queues in one call. The clocks and timers of clients do not move.
   */
  async advance(ms: number): Promise<void> {
    if (!Number.isFinite(ms) || ms < 0) {
      throw new ConfigError('MemoryBroker: advance() takes a number of milliseconds, 0 or more.');
    }
    await this.scheduler.advance(Math.ceil(ms));
  }

  /** @internal For a broker that was made with no options, and has no virtual host yet. Any other stays as it is. */
  actAs(version: MemoryBrokerOptions['version']): void {
    if (this.hosts.size === 0) Object.assign(this.context.settings, toSettings({ version }));
  }

  /** @internal From now on only `advance` moves the clock. */
  freeze(): void {
    this.scheduler.freeze();
  }

  /** @internal Puts a message in one queue, past every binding and fault. False if the queue is missing or full. */
  enqueue(vhost: string, queue: string, message: Omit<StoredMessage, 'keys' | 'deadLettered'>): boolean {
    const target = this.hosts.get(vhost)?.queues.get(queue);
    const taken = target?.enqueue({ ...message, keys: [message.routingKey], deadLettered: false });
    this.scheduler.settle();
    return taken ?? false;
  }

  /** @internal Declares what is missing for a publish to reach a queue. Behind an exchange, that queue is `sink`. */
  addReceiver(vhost: string, exchange: string, routingKey: string, sink: string): void {
    this.host(vhost).addReceiver(exchange, routingKey, sink);
  }

  /** @internal The broker time of the next expiry. That time may have just passed. */
  nextDeadline(): number | undefined {
    return this.scheduler.nextDeadline();
  }

  /** @internal Nothing is on its way in the process, and nothing waits to be dispatched. What an alarm holds up does not count. */
  get quiet(): boolean {
    return this.scheduler.quiet;
  }

  /**
   * @internal Calls `listener` for every publish of a client, once the message is routed. Returns a function that
   * removes the listener.
   */
  tap(listener: (publication: Publication) => void): () => void {
    this.taps.add(listener);
    return () => void this.taps.delete(listener);
  }

  /** @internal The queues of every virtual host. */
  queues(): QueueState[] {
    return [...this.hosts.values()].flatMap((host) =>
      Array.from(host.queues.values(), ({ name, rules, backlog, unacked, consumers }) => ({
        vhost: host.name,
        name,
        type: rules.type,
        ready: backlog.length,
        unacked,
        consumers: consumers.list.map(({ tag }) => tag),
      })),
    );
  }

  /** @internal The ready messages of a queue in the order of delivery; without `vhost`, of that name in any host. */
  peek(queue: string, vhost?: string): ReadyMessage[] {
    return [...this.hosts.values()]
      .filter(({ name }) => name === (vhost ?? name))
      .flatMap((host) => host.queues.get(queue)?.backlog.list() ?? [])
      .map(({ message: { exchange, routingKey, properties, body }, redelivered, expiresAt }) => ({
        exchange,
        routingKey,
        properties,
        body,
        redelivered,
        expiresAt: expiresAt === Infinity ? undefined : expiresAt,
      }));
  }

  private accept(stream: Duplex): void {
    this.connections.set(stream, new BrokerConnection(stream, this.context));
    stream.on('close', () => this.connections.delete(stream));
  }

  private host(name: string): VirtualHost {
    const { settings } = this.context;
    if (settings.vhosts?.includes(name) === false) throw new Refusal('notAllowed', `vhost ${name} not found`);
    if (!this.hosts.has(name)) this.hosts.set(name, new VirtualHost(name, settings, this.scheduler));
    return this.hosts.get(name)!;
  }

  private setAlarm(reason: string | undefined): void {
    this.faults.alarm = reason;
    for (const connection of this.connections.values()) connection.followAlarm();
  }

  private async stop(): Promise<void> {
    for (const connection of this.connections.values()) connection.shutDown();
    this.scheduler.settle();
    this.scheduler.stop();
    this.hosts.clear();
    // One iteration of the event loop lets the closing frames out. The broker does not wait for a client that is not
    // reading.
    await new Promise<void>((resolve) => this.scheduler.nextIteration(resolve));
    this.dropConnections();
    for (const result of await Promise.allSettled(this.servers)) {
      if (result.status === 'fulfilled') await once(result.value.close(), 'close');
    }
  }
}
