import { TimeoutError } from '../client/errors.js';
import { emptyScope } from '../common/async-scope.js';
import type { Log } from '../common/log.js';
import { ignore, reasonOf, sentence } from '../common/thrown.js';
import { sleep, within } from '../common/waiting.js';
import type { Settings } from '../config/broker-options.js';
import { ConfigError } from '../protocol/errors.js';
import type { AsyncContext } from '../publishing/async-context.js';
import type { DatabaseAdapter } from './adapter.js';
import { DEFAULT_OUTBOX } from './dialect.js';
import { InboxTable } from './inbox/inbox-table.js';
import { Inbox } from './inbox/inbox.js';
import { keepPruning } from './inbox/prune.js';
import type { Semaphore } from './inbox/semaphore.js';
import { OutboxHandle } from './outbox/outbox-handle.js';
import { OutboxTable } from './outbox/outbox-table.js';
import { OutboxWatch } from './outbox/outbox-watch.js';
import { OutboxWriter } from './outbox/outbox-writer.js';
import type { Outbox, OutboxHealth } from './outbox/outbox.js';
import { Relay } from './outbox/relay.js';
import { RowSender, type SenderParts } from './outbox/row-sender.js';
import { StoredMessageReader } from './outbox/stored-message.js';
import { Schema } from './schema.js';
import type { DatabaseSettings } from './settings.js';
import { SqlClient } from './sql-client.js';

const WEEK = 7 * 24 * 60 * 60 * 1000;
const PRUNE_INTERVAL = 60_000;
const STARTUP_PAUSE = 250;

export interface DatabaseParts extends Pick<SenderParts, 'publisher' | 'pool'> {
  settings: Settings;
  log: Log;
  asyncContext: AsyncContext;
}

/** The outbox and the inbox of one broker, and their life. */
export class DatabaseRuntime {
  /** The outbox's table. */
  readonly name: string;
  readonly writer: OutboxWriter;
  readonly inbox: Inbox;
  readonly outbox: Outbox;
  readonly relay: Relay | undefined;
  private readonly watch: OutboxWatch;
  private readonly prune: () => Promise<void>;
  private readonly stopping = new AbortController();
  private running: Promise<unknown> | undefined;

  constructor(
    adapter: DatabaseAdapter,
    options: DatabaseSettings,
    places: Semaphore,
    private readonly parts: DatabaseParts,
  ) {
    const { publisher, pool, log, asyncContext } = parts;
    const { limits } = parts.settings;
    const { retention = WEEK, pollInterval = 1000, current, transaction: begin } = options;
    const stopped = this.stopping.signal;
    const sql = new SqlClient(adapter, options);
    const schema = new Schema(sql, options.migrate ?? true);
    const table = new OutboxTable(sql);
    const sender = new RowSender({ publisher, pool, limits, log });
    const { unconfirmedBytes } = limits;
    const relay =
      options.relay === false
        ? undefined
        : new Relay({ table, schema, sender, log, pollInterval, unconfirmedBytes, stopped });
    const wake = (): void => relay?.wake();
    const watch = new OutboxWatch({ table, schema, log, pollInterval, onRows: wake });
    const onWritten = (): void => relay?.expectRow();
    const writer = new OutboxWriter({ sql, schema, limits, asyncContext, current, onWritten });
    const reader = new StoredMessageReader(limits.tableDepth);
    const ids = new InboxTable(sql, retention);
    const interval = Math.min(PRUNE_INTERVAL, Math.max(retention, pollInterval));
    this.name = options.outboxTable ?? DEFAULT_OUTBOX;
    this.relay = relay;
    this.watch = watch;
    this.writer = writer;
    this.outbox = new OutboxHandle({ sql, schema, table, watch, reader, onChange: wake });
    this.inbox = new Inbox({ sql, schema, table: ids, writer, asyncContext, begin, places });
    this.prune = () => keepPruning({ table: ids, schema, log, interval }, stopped);
  }

  get health(): OutboxHealth {
    const problem = this.stopping.signal.aborted
      ? 'It has stopped.'
      : (this.watch.problem ?? this.relay?.problem);
    const { count } = this.watch;
    return problem === undefined
      ? { state: 'up', ...count }
      : { state: 'down', reason: reasonOf(problem), ...count };
  }

  /** Waits until the tables are in order. */
  async reach(): Promise<void> {
    const { startupTimeout } = this.parts.settings;
    const { signal } = this.stopping;
    const deadline = performance.now() + startupTimeout;
    while (!signal.aborted) {
      const left = deadline - performance.now();
      if (left <= 0) throw notReady(startupTimeout, this.watch.problem);
      await within<unknown>(left, this.watch.look(), ignore).catch((error: unknown) => {
        if (error instanceof ConfigError) throw error;
      });
      if (this.watch.problem === undefined) return;
      await sleep(STARTUP_PAUSE, signal);
    }
  }

  start(): void {
    const all = (): Promise<unknown> =>
      Promise.all([this.watch.run(this.stopping.signal), this.relay?.run(), this.prune()]);
    this.running ??= emptyScope().runInAsyncScope(all);
  }

  /** Sends what the last handlers have committed. After it, no query is made unless the app asks for one. */
  async stop(timeout: number): Promise<void> {
    const deadline = performance.now() + timeout;
    if (this.running && this.relay && this.health.state === 'up')
      await within<unknown>(timeout / 2, this.relay.step(), ignore).catch(ignore);
    this.stopping.abort();
    if (this.running) await within(deadline - performance.now(), this.running, ignore);
  }
}

function notReady(timeout: number, cause: unknown): TimeoutError {
  return new TimeoutError(
    'STARTUP_TIMEOUT',
    `The database was not ready within the ${timeout} ms of startupTimeout. ${sentence(cause)} ` +
      "To start without it, set startup: 'background'.",
    { cause },
  );
}
