import type { LookupAddress } from 'node:dns';
import { Emitter } from '../common/emitter.js';
import { ignore, reasonOf } from '../common/thrown.js';
import { deferred, within } from '../common/waiting.js';
import { AmqpError, LimitError, ProtocolError } from '../protocol/errors.js';
import type { FieldTable } from '../protocol/field.js';
import { ReplyCode, type Frame, type MethodFrame } from '../protocol/frames.js';
import { DEFAULT_TABLE_DEPTH } from '../protocol/table-reader.js';
import { addressesOf, firstToAnswer } from './addresses.js';
import { CallQueue } from './call-queue.js';
import { ChannelLoans } from './channel-loans.js';
import { ChannelSession } from './channel-session.js';
import { Channel } from './channel.js';
import { debugListener } from './debug.js';
import { ClosedError, ConnectError, ConnectionLostError } from './errors.js';
import { Handshake, type Agreement, type Tuning } from './handshake.js';
import {
  addressOf,
  DEFAULT_ANSWER_TIMEOUT,
  DEFAULT_CONNECT_TIMEOUT,
  DEFAULT_INCOMING_BODY,
  type ConnectOptions,
} from './options.js';
import { loginOf } from './sasl.js';
import { openStream } from './socket.js';
import { resolveTarget } from './url.js';
import { Wire, type WireEvents } from './wire.js';

const MOST_CHANNELS_FOR_ONE_USE = 128;

/** What a connection emits. */
export interface ConnectionEvents extends WireEvents {
  /** The broker is short of memory or disk, and has stopped reading from this connection. */
  blocked: [reason: string];
  unblocked: [];
  /** Emitted once, after all channels have closed. There is no error when `close()` was the cause. */
  close: [error: AmqpError | undefined];
}

/**
 * Opens one connection. It does not reconnect by itself.
 *
 * @throws `ConnectError`, `LoginRefusedError`, `VhostError` or `ConfigError`
 */
export async function connect(
  target: string | ConnectOptions = 'amqp://localhost',
  options?: ConnectOptions,
): Promise<Connection> {
  const resolved = resolveTarget(target, options);
  const open = async (address?: LookupAddress, signal?: AbortSignal): Promise<Connection> => {
    const connection = new Connection(resolved);
    await connection.establish(address, [resolved.signal ?? [], signal ?? []].flat());
    return connection;
  };
  const addresses = await addressesOf(resolved);
  return addresses.length > 1 ? firstToAnswer(addresses, open) : open(addresses[0]);
}

/** Keeps the channels of several connections within one limit. */
export interface ChannelGate {
  readonly isFull: boolean;
  /** Resolves when it is worth asking again. Rejects if the caller has waited too long since `since`. */
  wait(since: number): Promise<void>;
  opening(): void;
  released(): void;
}

/** One AMQP connection. Made by `connect`. */
export class Connection extends Emitter<ConnectionEvents> {
  /** Where it goes, without credentials. */
  readonly address: string;
  /** Resolves when the connection has ended, with the error unless `close()` was the cause. Never rejects. */
  readonly closed: Promise<AmqpError | undefined>;
  // Truly private, so that logging a connection cannot print a password, a token or a TLS key.
  readonly #options: ConnectOptions;
  readonly #sessions = new Map<number, ChannelSession>();
  #wire!: Wire;
  #calls!: CallQueue;
  private readonly ended = deferred<AmqpError | undefined>();
  private agreement!: Agreement;
  private state: 'opening' | 'open' | 'closing' | 'closed' = 'opening';
  private endReason: AmqpError = new ClosedError('The connection was closed.');
  private blockReason: string | undefined;
  private lastChannelId = 0;
  #login: string | undefined;
  /** @internal */
  readonly loans: ChannelLoans = new ChannelLoans(this);
  /** @internal */
  gate: ChannelGate | undefined;

  /** @internal */
  constructor(options: ConnectOptions) {
    super();
    this.#options = options;
    this.address = addressOf(options);
    this.closed = this.ended.promise;
    for (const listener of [options.onFrame, debugListener()]) if (listener) this.on('frame', listener);
    if (options.onBytes) this.on('bytes', options.onBytes);
  }

  /** False from the moment it starts closing. */
  get isOpen(): boolean {
    return this.state === 'open';
  }

  /** Why the broker has blocked this connection, while it has. */
  get blocked(): string | undefined {
    return this.blockReason;
  }

  /** Whether writes are piling up in this process. `drain` is emitted when they have left. */
  get congested(): boolean {
    return this.#wire.congested;
  }

  /** What the broker says about itself: `product`, `version` and so on. */
  get serverProperties(): FieldTable {
    return this.agreement.serverProperties;
  }

  /** The extensions the broker announces, such as `publisher_confirms`. */
  get capabilities(): FieldTable {
    return (this.serverProperties.capabilities ?? {}) as FieldTable;
  }

  /** The agreed frame size, channel count and heartbeat. */
  get tuning(): Tuning {
    return this.agreement.tuning;
  }

  /** @internal */
  get answerTimeout(): number {
    return this.#options.answerTimeout ?? DEFAULT_ANSWER_TIMEOUT;
  }

  /** @internal For a process so busy that its timers are late: sends waiting acks, and a heartbeat if one is due. */
  keepAlive(): void {
    if (this.isOpen) this.#wire.keepAlive();
  }

  /** Opens a channel, in confirm mode if asked. */
  async openChannel(options: { confirm?: boolean } = {}): Promise<Channel> {
    const { gate } = this;
    const since = performance.now();
    while (gate?.isFull && this.isOpen) await gate.wait(since);
    if (!this.isOpen) throw this.endReason;
    const id = this.freeChannelId();
    const maxBody = this.#options.limits?.incomingBody ?? DEFAULT_INCOMING_BODY;
    const session = new ChannelSession(id, this.#wire, maxBody, () => this.#sessions.delete(id), {
      timeout: this.answerTimeout,
      excused: () => this.blocked !== undefined || this.congested,
    });
    this.#sessions.set(id, session);
    const channel = new Channel(this, session);
    gate?.opening();
    void channel.released.then(() => gate?.released());
    await session.call('channel.open');
    if (options.confirm) await channel.enableConfirms();
    return channel;
  }

  /** @internal */
  get freeChannels(): number {
    return this.tuning.channelMax - this.#sessions.size;
  }

  /** @internal How many channels one kind of use may have, so that it leaves room for the others. */
  get channelShare(): number {
    return Math.max(1, Math.min(MOST_CHANNELS_FOR_ONE_USE, Math.floor((this.tuning.channelMax - 3) / 4)));
  }

  /** @internal The name that the broker most likely knows this connection's user by. */
  get login(): string {
    return (this.#login ??= loginOf(this.#options));
  }

  /** @internal Whether this process has sent nothing for so long that the broker may have dropped the connection. */
  get wasFrozen(): boolean {
    return this.#wire.wasFrozen;
  }

  /** @internal How often something has been read, and whether frames have been written since. */
  get traffic(): Readonly<{ reads: number; unanswered: boolean }> {
    return this.#wire;
  }

  /** @internal Drops the socket, as if the network had. */
  giveUp(why: string): void {
    this.end(new ConnectionLostError(this.address, why));
  }

  /** Replaces an expiring secret, such as an OAuth 2 token. A refusal closes the connection. */
  async updateSecret(secret: string | Uint8Array, reason = 'refresh'): Promise<void> {
    if (!this.isOpen) throw this.endReason;
    await this.#calls.call('connection.update-secret', { newSecret: secret, reason });
  }

  /**
   * Closes the channels, so that the broker takes in all that was sent on them, and then the connection.
   * After `timeout` it drops the socket. Never rejects.
   */
  async close(timeout = 5000): Promise<void> {
    if (this.isOpen) {
      this.state = 'closing';
      await within(timeout, this.sayGoodbye().catch(ignore), ignore);
      this.end(undefined);
    }
    await this.closed;
  }

  /** Drops the socket now. The broker requeues what was not acknowledged. */
  destroy(): void {
    this.end(undefined);
  }

  /** @internal */
  async establish(address: LookupAddress | undefined, signals: readonly AbortSignal[]): Promise<void> {
    const { connectTimeout = DEFAULT_CONNECT_TIMEOUT } = this.#options;
    const attempt = new AbortController();
    const cancelled = deferred<never>();
    const cancel = (): void => cancelled.reject(new Error('the attempt was aborted'));
    for (const signal of signals) signal.addEventListener('abort', cancel);
    try {
      for (const signal of signals) signal.throwIfAborted();
      await within(
        connectTimeout,
        Promise.race([this.shakeHands(attempt.signal, address), cancelled.promise]),
        () => {
          throw new Error(`no handshake within ${connectTimeout} ms (connectTimeout)`);
        },
      );
    } catch (error) {
      attempt.abort();
      this.end(undefined);
      if (error instanceof AmqpError && !(error instanceof ProtocolError)) throw error;
      throw new ConnectError(this.address, reasonOf(error), { cause: error });
    } finally {
      for (const signal of signals) signal.removeEventListener('abort', cancel);
    }
  }

  private async shakeHands(signal: AbortSignal, address: LookupAddress | undefined): Promise<void> {
    const stream = await openStream(this.#options, signal, address);
    if (signal.aborted) return void stream.destroy();
    this.#wire = new Wire(stream, this, this.#options.limits?.tableDepth ?? DEFAULT_TABLE_DEPTH);
    await new Handshake(this.#wire, this.#options, (agreement) => this.opened(agreement)).run();
  }

  private opened(agreement: Agreement): void {
    const wire = this.#wire;
    this.agreement = agreement;
    this.state = 'open';
    this.#calls = new CallQueue((name, fields) => wire.send(0, name, fields));
    wire.receiver = { onFrame: (frame) => this.receive(frame), onEnd: (error) => this.broken(error) };
    const { heartbeat } = agreement.tuning;
    if (heartbeat === 0) return;
    wire.startHeartbeat(heartbeat, () => {
      const why = `the broker was silent for two heartbeats of ${heartbeat} ms`;
      this.end(new ConnectionLostError(this.address, why, { silent: true }));
    });
  }

  private async sayGoodbye(): Promise<void> {
    await Promise.all(Array.from(this.#sessions.values(), (session) => session.close()));
    await this.#calls.call('connection.close', { replyCode: ReplyCode.success, replyText: 'Goodbye' });
  }

  // Ids go round, so a late frame for a closed channel does not meet a new one.
  private freeChannelId(): number {
    const { channelMax } = this.tuning;
    if (this.#sessions.size >= channelMax) {
      throw new LimitError(
        `All ${channelMax} channels of this connection are open. Close some, or open another.`,
      );
    }
    do this.lastChannelId = (this.lastChannelId % channelMax) + 1;
    while (this.#sessions.has(this.lastChannelId));
    return this.lastChannelId;
  }

  private receive(frame: Frame): void {
    if (frame.type === 'heartbeat') return;
    if (frame.channel !== 0) return this.#sessions.get(frame.channel)?.receive(frame);
    if (frame.type === 'method') return this.control(frame);
    throw new ProtocolError(`Unexpected ${frame.type} frame on channel 0.`, ReplyCode.unexpectedFrame);
  }

  private control(frame: MethodFrame): void {
    switch (frame.name) {
      case 'connection.close': {
        const { replyCode, replyText } = frame.fields;
        this.#wire.send(0, 'connection.close-ok');
        const why = `the broker closed it with ${replyCode} ${replyText}`;
        return this.end(new ConnectionLostError(this.address, why, { replyCode }));
      }
      case 'connection.blocked':
        this.blockReason = frame.fields.reason;
        return this.emit('blocked', frame.fields.reason);
      case 'connection.unblocked':
        this.blockReason = undefined;
        return this.emit('unblocked');
      default:
        return this.#calls.answer(frame);
    }
  }

  private broken(error: unknown): void {
    if (error instanceof ProtocolError) {
      this.#wire.send(0, 'connection.close', { replyCode: error.replyCode, replyText: 'Protocol violation' });
    }
    this.end(new ConnectionLostError(this.address, reasonOf(error), { cause: error }));
  }

  private end(cause: AmqpError | undefined): void {
    if (this.state === 'closed') return;
    const error = this.state === 'closing' ? undefined : cause;
    this.state = 'closed';
    this.endReason = error ?? this.endReason;
    (this.#wire as Wire | undefined)?.destroy();
    (this.#calls as CallQueue | undefined)?.fail(this.endReason);
    for (const session of [...this.#sessions.values()]) session.end(error);
    this.ended.resolve(error);
    this.emit('close', error);
  }
}
