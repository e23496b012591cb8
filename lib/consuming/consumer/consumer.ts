import type { ConsumeOptions } from '../../client/channel-options.js';
import type { Connection } from '../../client/connection.js';
import { Backoff } from '../../common/backoff.js';
import { deferred, sleep } from '../../common/waiting.js';
import type { ChannelQuota } from '../../pool/channel-quota.js';
import type { ReconnectingConnection } from '../../pool/reconnecting-connection.js';
import { LimitError } from '../../protocol/errors.js';
import type { Departure } from './return-policy.js';
import { ConsumerSession, type SessionHooks } from './session.js';

/** What to consume, and how. `partition` is the queue to read in place of `queue`. */
export interface Target {
  queue: string;
  partition?: string;
  options: ConsumeOptions;
}

export interface ConsumerOptions {
  link: ReconnectingConnection;
  quota: ChannelQuota;
  backoff: readonly number[];
  /** Says what to consume. `mustRedeclare` means that the last try ended badly, so the queue may be gone. */
  prepare(connection: Connection, mustRedeclare: boolean): Promise<Target>;
  hooksFor(session: ConsumerSession): SessionHooks;
  /** How a session that is no longer wanted ends. After `hold` it is asked again at each `reconsider`. */
  onLeaving(session: ConsumerSession, forGood: boolean): Departure | 'hold';
  onSubscribed?(session: ConsumerSession): void;
  onCancelled?(session: ConsumerSession, error: Error | undefined): void;
  onFailure(error: Error): void;
}

/** Keeps one session going with the prefetch that is wanted, whatever ends the one before. */
export class Consumer {
  /** Every session that has not ended. */
  readonly sessions = new Set<ConsumerSession>();
  /** Why the broker last refused or ended it, until it consumes again. */
  error: Error | undefined;
  current: ConsumerSession | undefined;
  private confirmed = false;
  private wanted = 0;
  private running: Promise<void> | undefined;
  private change = deferred();
  private readonly stopping = new AbortController();

  constructor(private readonly options: ConsumerOptions) {}

  get consuming(): boolean {
    return this.confirmed && this.current!.live;
  }

  /** 0 takes no messages. */
  want(prefetch: number): void {
    if (this.stopping.signal.aborted) return;
    this.wanted = prefetch;
    this.reconsider();
    if (prefetch > 0) this.running ??= this.run();
    this.changed();
  }

  /** Ends the session if it is not wanted, or has too small a prefetch, and need not be held. */
  reconsider(): void {
    const { current, wanted } = this;
    if (!current?.live || (wanted > 0 && wanted <= current.prefetch)) return;
    const departure = this.options.onLeaving(current, this.stopping.signal.aborted);
    if (departure !== 'hold') current.retire(departure);
  }

  /** Resolves when the broker does what is wanted, or `giveUp` says so. It is asked after every change. */
  async reached(giveUp: () => boolean): Promise<void> {
    while (!this.asWanted && !giveUp()) await this.change.promise;
  }

  /** Resolves when everything that was delivered has been settled or given back, and nothing is being declared. */
  async stop(): Promise<void> {
    this.wanted = 0;
    this.stopping.abort();
    this.reconsider();
    this.changed();
    await this.running;
    await Promise.all(Array.from(this.sessions, ({ ended }) => ended));
  }

  /** A session that is held, or is to close, waits for its handlers. Do not wait for it: the caller may be one of those handlers. */
  private get asWanted(): boolean {
    if (this.wanted > 0) return this.consuming;
    const { current } = this;
    return !current || current.live || (current.departure === 'close' && current.unsettled.size > 0);
  }

  private changed(): void {
    this.change.resolve();
    this.change = deferred();
  }

  private async run(): Promise<void> {
    const { link } = this.options;
    const { signal } = this.stopping;
    const backoff = new Backoff(this.options.backoff);
    const stopListening = link.on('change', () => this.changed());
    let mustRedeclare = false;
    link.start();
    while (!signal.aborted) {
      const { connection } = link;
      if (!connection?.isOpen || this.wanted === 0) {
        await this.change.promise;
        continue;
      }
      let error: Error | undefined;
      try {
        error = await this.serve(connection, mustRedeclare, backoff);
      } catch (thrown) {
        error = thrown as Error;
        if (connection.isOpen && !signal.aborted) this.options.onFailure(error);
      }
      this.current = undefined;
      this.confirmed = false;
      this.error = error;
      this.changed();
      mustRedeclare = error !== undefined && connection.isOpen;
      if (mustRedeclare) await sleep(backoff.next(), signal);
    }
    stopListening();
  }

  /** Runs one session to its end, and resolves with what ended it. */
  private async serve(
    connection: Connection,
    mustRedeclare: boolean,
    backoff: Backoff,
  ): Promise<Error | undefined> {
    const { options } = this;
    const target = await options.prepare(connection, mustRedeclare);
    if (connection.freeChannels <= 1) {
      const why = `Its connection has no channel left, but for one that retries and parking need. Raise pool.consumers.`;
      throw new LimitError(why);
    }
    const channel = await options.quota.openForConsumer(connection);
    if (this.wanted === 0) return void channel.close();
    const session = new ConsumerSession(channel, target.queue, this.wanted, target.partition);
    this.current = session;
    this.sessions.add(session);
    session.on('idle', () => this.reconsider());
    void session.ended.then(() => this.sessions.delete(session));
    try {
      await session.consume(target.options, options.hooksFor(session));
    } catch (error) {
      session.abandon(error as Error);
      throw error;
    }
    this.confirmed = true;
    this.error = undefined;
    backoff.succeeded();
    options.onSubscribed?.(session);
    this.changed();
    const cause = await session.cancelled;
    options.onCancelled?.(session, cause);
    return cause;
  }
}
