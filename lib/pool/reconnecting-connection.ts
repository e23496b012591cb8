import { withChannel } from '../client/with-channel.js';
import type { Connection } from '../client/connection.js';
import { ClosedError, LoginRefusedError, TimeoutError } from '../client/errors.js';
import { emptyScope } from '../common/async-scope.js';
import { Backoff } from '../common/backoff.js';
import { Emitter } from '../common/emitter.js';
import { ignore, reasonOf } from '../common/thrown.js';
import { deferred, sleep, within } from '../common/waiting.js';
import { DeadConnectionWatch } from './dead-connection-watch.js';

/** What happens to the pool's connections. `connection` is a label such as `publisher-1`. */
export type ConnectionEvent = { connection: string } & (
  | { type: 'connected' | 'recovered'; address: string }
  | { type: 'disconnected' | 'heartbeatMissed' | 'connectFailed' | 'loginRefused'; error: Error }
  | { type: 'recovering'; delay: number }
  | { type: 'blocked'; reason: string }
  | { type: 'unblocked' }
);

export interface ReconnectOptions {
  backoff: readonly number[];
  dial: (label: string, signal: AbortSignal) => Promise<Connection>;
  /** Runs on each new connection before anything else may use it. */
  prepare: (connection: Connection, link: ReconnectingConnection) => Promise<void>;
  report: (event: ConnectionEvent) => void;
}

/** A connection that comes back. It emits `change` whenever what it can be used for may have changed. */
export class ReconnectingConnection extends Emitter<{ change: []; dead: [] }> {
  /** Set while it is open and prepared. */
  connection: Connection | undefined;
  /** Why there is no connection. */
  lastError: Error | undefined;
  hasConnected = false;
  started = false;
  private current: Connection | undefined;
  private deadConnection: DeadConnectionWatch | undefined;
  private verifying: Promise<void> | undefined;
  private readonly closing = new AbortController();

  constructor(
    readonly label: string,
    private readonly options: ReconnectOptions,
  ) {
    super();
  }

  /** Why nothing can be published now, if that is so. */
  get obstacle(): string | undefined {
    if (!this.connection)
      return this.lastError ? `not connected (${reasonOf(this.lastError)})` : 'not connected yet';
    const { blocked } = this.connection;
    return blocked === undefined ? undefined : `the broker has blocked publishing (${reasonOf(blocked)})`;
  }

  start(): void {
    if (this.started) return;
    this.started = true;
    // A link may first be needed inside a handler, whose async context must not stick to the socket.
    void emptyScope().runInAsyncScope(() => this.run());
  }

  /** Starts the link if need be, and waits for a connection, or for an error that `isFatal`. */
  async ready(timeout: number, isFatal: (error: Error) => boolean = () => false): Promise<Connection> {
    this.start();
    const outcome = deferred<Connection>();
    const check = (): void => {
      if (this.closing.signal.aborted) outcome.reject(new ClosedError('The broker has been shut down.'));
      else if (this.connection) outcome.resolve(this.connection);
      else if (this.lastError && isFatal(this.lastError)) outcome.reject(this.lastError);
    };
    const stopListening = this.on('change', check);
    check();
    return within(timeout, outcome.promise, () => {
      throw new TimeoutError('CONNECTION_TIMEOUT', `Gave up after ${timeout} ms: ${this.obstacle}.`, {
        cause: this.lastError,
      });
    }).finally(stopListening);
  }

  /**
   * After this process was frozen, the broker may have dropped the connection without the socket showing it yet.
   * In that case it returns a promise, which resolves when the connection has answered or has ended.
   */
  verifyAfterFreeze(): Promise<void> | undefined {
    const { connection } = this;
    if (!connection?.wasFrozen) return this.verifying;
    this.verifying ??= withChannel(connection, () => Promise.resolve())
      .catch(ignore)
      .finally(() => (this.verifying = undefined));
    return this.verifying;
  }

  /** Makes sure that the connection still answers. */
  probe(): void {
    if (this.connection) this.deadConnection?.probe();
  }

  async close(timeout: number): Promise<void> {
    this.closing.abort();
    this.connection = undefined;
    this.emit('change');
    // A blocked broker reads nothing, so it would never answer.
    if (this.current?.blocked !== undefined) this.current.destroy();
    await this.current?.close(timeout);
  }

  private async run(): Promise<void> {
    const { signal } = this.closing;
    const backoff = new Backoff(this.options.backoff);
    while (!signal.aborted) {
      const connection = await this.open();
      if (connection) {
        backoff.succeeded();
        await connection.closed;
      }
      if (signal.aborted) return;
      const delay = backoff.next();
      this.options.report({ type: 'recovering', connection: this.label, delay });
      await sleep(delay, signal);
    }
  }

  private async open(): Promise<Connection | undefined> {
    const { label, options } = this;
    const { signal } = this.closing;
    let connection: Connection | undefined;
    try {
      connection = this.current = await options.dial(label, signal);
      this.deadConnection = new DeadConnectionWatch(connection, () => this.emit('dead'));
      signal.throwIfAborted();
      await options.prepare(connection, this);
      signal.throwIfAborted();
      if (!connection.isOpen)
        throw (await connection.closed) ?? new ClosedError('The connection was closed.');
    } catch (thrown) {
      if (!signal.aborted) {
        const error = thrown as Error;
        this.lastError = error;
        options.report({
          type: error instanceof LoginRefusedError ? 'loginRefused' : 'connectFailed',
          connection: label,
          error,
        });
        this.emit('change');
      }
      await connection?.close(1000);
      return undefined;
    }
    this.adopt(connection);
    return connection;
  }

  private adopt(connection: Connection): void {
    const { label, options } = this;
    const announce = (event: ConnectionEvent): void => {
      options.report(event);
      this.emit('change');
    };
    connection.on('blocked', (reason) => announce({ type: 'blocked', connection: label, reason }));
    connection.on('unblocked', () => announce({ type: 'unblocked', connection: label }));
    connection.on('drain', () => this.emit('change'));
    connection.on('close', (cause) => {
      this.connection = undefined;
      if (this.closing.signal.aborted) return;
      const error = cause ?? new ClosedError('The connection was closed.');
      this.lastError = error;
      if (error.code === 'HEARTBEAT_MISSED')
        options.report({ type: 'heartbeatMissed', connection: label, error });
      announce({ type: 'disconnected', connection: label, error });
    });
    const recovered = this.hasConnected;
    this.connection = connection;
    this.lastError = undefined;
    this.hasConnected = true;
    announce({ type: 'connected', connection: label, address: connection.address });
    if (recovered) options.report({ type: 'recovered', connection: label, address: connection.address });
  }
}
