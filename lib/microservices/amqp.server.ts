import { Logger } from '@nestjs/common';
import { Server, Transport, type RmqContext } from '@nestjs/microservices';
import { ClosedError } from '../client/errors.js';
import { Log } from '../common/log.js';
import type { QueueSubscription } from '../consuming/queue-subscription.js';
import { BrokerLink, cannotUnwrap } from './broker-link.js';
import { ConnectionEvents } from './connection-events.js';
import { Declarations } from './declarations.js';
import { readOptions, type AmqpServerOptions } from './options.js';
import { PatternTable } from './pattern-table.js';
import { collectErrors } from './real-errors.js';
import { ServerRoute } from './server-route.js';

/** What the server has between `listen` and `close`. */
interface Listening {
  link: BrokerLink;
  subscription?: QueueSubscription;
}

/**
 * Takes the place of `Transport.RMQ` for `@EventPattern` and `@MessagePattern` handlers. It adds retries, an error
 * queue, recovery and a clean shutdown.
 *
 * @example
 * app.connectMicroservice({ strategy: new AmqpServer({ urls: ['amqp://localhost'], queue: 'billing' }) });
 */
export class AmqpServer extends Server {
  /** That of Nest's own transport, so that handlers which name `Transport.RMQ` are served. */
  override transportId: Transport | symbol = Transport.RMQ;
  /** The server logs the failures of events, so Nest need not. */
  override readonly propagatesEventHandlerErrors: boolean = true;

  // Truly private, so that no name meets one of Nest's, and logging the server prints no password.
  readonly #log = new Log(new Logger('AmqpServer'));
  readonly #warn = (line: string): void => this.#log.warnOnce(line, line);
  // Nest 10 has no status.
  readonly #events = new ConnectionEvents((status) => this._status$?.next(status));
  readonly #options: AmqpServerOptions;
  readonly #declarations: Declarations;
  #listening: Listening | undefined;
  #closing: Promise<void> | undefined;

  constructor(options: AmqpServerOptions) {
    super();
    this.#options = readOptions('AmqpServer', options, this.#warn);
    this.#declarations = new Declarations('AmqpServer', this.#options, this.#warn);
    this.initializeDeserializer(this.#options);
  }

  /** Nest calls this. It starts the broker if the app has not, and calls back when the queue is being consumed. */
  listen(callback: (error?: unknown) => void): void {
    const fail = (error: unknown): Promise<void> => this.close().finally(() => callback(error));
    void this.#start().then(() => callback(), fail);
  }

  /** Nest calls this. It stops consuming, and waits for running handlers, their acks and their replies. */
  close(): Promise<void> {
    const listening = this.#listening;
    this.#listening = undefined;
    if (listening) this.#closing = this.#stop(listening);
    return this.#closing ?? Promise.resolve();
  }

  /** Listens for `connect`, `disconnect`, `connectFailed`, `blocked`, `unblocked` or `error`. */
  on(event: string, callback: CallableFunction): void {
    this.#events.on(event, callback);
  }

  /** Throws `ConfigError`, because there is no connection manager to return. */
  unwrap<T>(): T {
    throw cannotUnwrap('AmqpServer');
  }

  async #start(): Promise<void> {
    if (this.#listening) return;
    const options = this.#options;
    const declarations = this.#declarations;
    const link = new BrokerLink('AmqpServer', options, this.#events, this.#warn);
    const listening: Listening = { link };
    const { runtime } = link;
    this.#listening = listening;
    await Promise.all([collectErrors(), link.connect()]);
    const table = new PatternTable(this, options, runtime.settings.naming(declarations.exchange, 'exchange'));
    await declarations.declare(runtime, table.patterns);
    if (this.#listening === listening) {
      const { deserializer } = this;
      const hooked = this.#hooked.bind(this);
      const route = new ServerRoute({ runtime, options, declarations, table, deserializer, hooked });
      listening.subscription = await runtime.subscribe(route.handler, 'now');
    }
    if (this.#listening === listening) return this.#events.up();
    await listening.subscription?.stop();
    throw new ClosedError('The server was closed before it had started.');
  }

  async #stop({ link, subscription }: Listening): Promise<void> {
    await subscription?.stop();
    await link.close();
  }

  /** Nest 10 has no hooks. A start hook need not return what it runs. */
  #hooked(context: RmqContext, run: () => Promise<void>): Promise<void> {
    if (!this.onProcessingStartHook) return run();
    return new Promise((resolve, reject) => {
      const ended = (): void => this.onProcessingEndHook?.(this.transportId, context);
      const start = (): Promise<void> => run().finally(ended).then(resolve, reject);
      Promise.resolve(this.onProcessingStartHook(this.transportId, context, start)).catch(reject);
    });
  }
}
