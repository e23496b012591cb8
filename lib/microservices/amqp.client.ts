import { randomUUID } from 'node:crypto';
import { Logger } from '@nestjs/common';
import { ClientProxy, type ReadPacket, type WritePacket } from '@nestjs/microservices';
import { lastValueFrom, type Observable } from 'rxjs';
import { ClosedError } from '../client/errors.js';
import { DEFAULT_TIMEOUT } from '../config/broker-options.js';
import { Log } from '../common/log.js';
import { quote } from '../common/text.js';
import { ignore, reasonOf } from '../common/thrown.js';
import { within } from '../common/waiting.js';
import { BrokerLink, cannotUnwrap } from './broker-link.js';
import { ClientRoute } from './client-route.js';
import { ConnectionEvents } from './connection-events.js';
import { Declarations } from './declarations.js';
import { readOptions, type AmqpClientOptions } from './options.js';

/** What the client has between `connect` and `close`. */
interface Connected {
  link: BrokerLink;
  route: ClientRoute;
  ready: Promise<void>;
}

/**
 * A `ClientProxy` that takes the place of the one for `Transport.RMQ`. Its messages are persistent, and it rides out
 * a lost connection.
 *
 * @example
 * ClientsModule.register([{ name: 'BILLING', customClass: AmqpClient, options: { urls, queue: 'billing' } }]);
 */
export class AmqpClient extends ClientProxy {
  /** Nest 10 takes two modules for one if their providers print alike, as two clients of one name otherwise would. */
  protected readonly instanceId: string = randomUUID();

  // Truly private, so that no name meets one of Nest's, and logging the client prints no password.
  readonly #log = new Log(new Logger('AmqpClient'));
  readonly #warn = (line: string): void => this.#log.warnOnce(line, line);
  // Nest 10 has no status.
  readonly #events = new ConnectionEvents((status) => this._status$?.next(status));
  readonly #options: AmqpClientOptions;
  readonly #declarations: Declarations;
  readonly #emitting = new Set<Promise<unknown>>();
  #connected: Connected | undefined;
  #closing: Promise<void> | undefined;

  constructor(options: AmqpClientOptions) {
    super();
    this.#options = readOptions('AmqpClient', options, this.#warn);
    this.#declarations = new Declarations('AmqpClient', this.#options, this.#warn);
    this.initializeDeserializer(this.#options);
  }

  /** Connects, and declares the queue or the exchange. `emit` and `send` do so by themselves, also after `close`. */
  async connect(): Promise<void> {
    this.#connected ??= this.#open();
    await this.#connected.ready;
  }

  /** Waits until the broker has the events that were emitted, and fails the requests that still wait. */
  close(): Promise<void> {
    this.#closing ??= this.#stop().finally(() => (this.#closing = undefined));
    return this.#closing;
  }

  /** Sends an event. The Observable completes when the broker has it. A failure is also logged, as few callers subscribe. */
  override emit<Result = unknown, Input = unknown>(pattern: unknown, data: Input): Observable<Result> {
    const sent = super.emit<Result, Input>(pattern, data);
    const report = (error: unknown): void => {
      const event = quote(String(this.normalizePattern(pattern as string)));
      this.#log.trouble(
        `emit ${event}`,
        `The event ${event} was not sent, or not confirmed: ${reasonOf(error)}`,
      );
    };
    const ended: Promise<unknown> = lastValueFrom(sent, { defaultValue: undefined })
      .catch(report)
      .finally(() => this.#emitting.delete(ended));
    this.#emitting.add(ended);
    return sent;
  }

  /** Listens for `connect`, `disconnect`, `connectFailed`, `blocked`, `unblocked` or `error`. */
  override on(event: string, callback: CallableFunction): void {
    this.#events.on(event, callback);
  }

  /** Throws `ConfigError`, because there is no connection manager to return. */
  unwrap<T>(): T {
    throw cannotUnwrap('AmqpClient');
  }

  /** Nest calls this for `send`. */
  protected publish(
    packet: ReadPacket<unknown>,
    callback: (reply: WritePacket<unknown>) => void,
  ): () => void {
    try {
      return this.#route.send(packet, this.#keyOf(packet), callback);
    } catch (err) {
      callback({ err });
      return ignore;
    }
  }

  /** Nest calls this for `emit`. */
  protected async dispatchEvent<T>(packet: ReadPacket<unknown>): Promise<T> {
    return (await this.#route.emit(packet, this.#keyOf(packet))) as T;
  }

  get #route(): ClientRoute {
    if (!this.#connected) throw new ClosedError('Connection closed');
    return this.#connected.route;
  }

  #keyOf({ pattern }: ReadPacket): string {
    return String(this.normalizePattern(pattern as string));
  }

  #open(): Connected {
    const link = new BrokerLink('AmqpClient', this.#options, this.#events, this.#warn);
    const route = new ClientRoute(link.runtime, this.#options, this.#declarations, this.deserializer);
    const ready = this.#start(link).catch(async (error: unknown) => {
      if (this.#connected?.link === link) this.#connected = undefined;
      await link.close();
      throw error;
    });
    return { link, route, ready };
  }

  async #start(link: BrokerLink): Promise<void> {
    // A provider may connect while the app is still being created, which is too early to start the app's broker.
    if (link.ownsBroker || link.runtime.connecting) await link.connect();
    await this.#declarations.declare(link.runtime);
    this.#events.up();
  }

  async #stop(): Promise<void> {
    const timeout = this.#connected?.link.runtime.settings.shutdownTimeout ?? DEFAULT_TIMEOUT;
    if (this.#emitting.size > 0) await within<unknown>(timeout, Promise.all(this.#emitting), ignore);
    const connected = this.#connected;
    this.#connected = undefined;
    connected?.route.close();
    await connected?.link.close();
  }
}
