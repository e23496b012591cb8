import { TimeoutError } from '../client/errors.js';
import { emptyScope } from '../common/async-scope.js';
import type { Log } from '../common/log.js';
import { ignore, reasonOf, sentence } from '../common/thrown.js';
import { sleep, within } from '../common/waiting.js';
import type { Settings } from '../config/broker-options.js';
import { ConfigError } from '../protocol/errors.js';
import type { AsyncContext } from '../publishing/async-context.js';
import { InboxTable } from './inbox/inbox-table.js';
import { Inbox } from './inbox/inbox.js';
import type { Places } from './inbox/places.js';
import { LongWaits } from './long-waits.js';
import { OutboxHandle } from './outbox/outbox-handle.js';
import { OutboxTable, QUICK_COUNT_LIMIT } from './outbox/outbox-table.js';
import { OutboxWatch } from './outbox/outbox-watch.js';
import { OutboxWriter } from './outbox/outbox-writer.js';
import type { Outbox, OutboxHealth } from './outbox/outbox.js';
import { Relay } from './outbox/relay.js';
import { RowSender, type SenderParts } from './outbox/row-sender.js';
import { StoredMessageReader } from './outbox/stored-message.js';
import { keepPruning } from './prune.js';
import type { DatabaseSettings } from './settings.js';
import type { SqlClient } from './sql-client.js';
import { DEFAULT_OUTBOX } from './tables/names.js';
import { Schema, type VirtualHost } from './tables/schema.js';

const WEEK = 7 * 24 * 60 * 60 * 1000;
const PRUNE_INTERVAL = 60_000;
const STARTUP_PAUSE = 250;
/** The end of a shutdown's time is kept for the last round, the count of what is left, and the goodbye to the broker. */
const MOST_RESERVE = 3000;

export interface DatabaseParts extends Pick<SenderParts, 'publisher' | 'pool' | 'topology'> {
  settings: Settings;
  log: Log;
  asyncContext: AsyncContext;
  virtualHost: () => Promise<VirtualHost>;
}

/** The outbox and the inbox of one broker, and their life. */
export class DatabaseRuntime {
  /** The outbox's table. */
  readonly name: string;
  readonly writer: OutboxWriter;
  readonly inbox: Inbox;
  readonly outbox: Outbox;
  readonly relay: Relay | undefined;
  private readonly table: OutboxTable;
  private readonly watch: OutboxWatch;
  private readonly waits = new LongWaits();
  private readonly prune: () => Promise<void>;
  private readonly stopping = new AbortController();
  private running: Promise<unknown> | undefined;

  constructor(
    sql: SqlClient,
    options: DatabaseSettings,
    places: Places,
    private readonly parts: DatabaseParts,
  ) {
    const { publisher, pool, topology, log, asyncContext, virtualHost } = parts;
    const { limits } = parts.settings;
    const { retention = WEEK, pollInterval = 1000, current, transaction: begin } = options;
    const { waits } = this;
    const stopped = this.stopping.signal;
    const schema = new Schema({ sql, settings: options, log, virtualHost });
    const table = new OutboxTable(sql, schema);
    const sender = new RowSender({ publisher, pool, topology, limits, log });
    const { unconfirmedBytes } = limits;
    const relay =
      options.relay === false
        ? undefined
        : new Relay({ table, sender, log, pollInterval, unconfirmedBytes, stopped });
    const wake = (): void => relay?.wake();
    const watch = new OutboxWatch({ table, log, pollInterval, onRows: wake });
    const onWritten = (): void => relay?.expectRow();
    const writer = new OutboxWriter({ sql, schema, limits, asyncContext, log, waits, current, onWritten });
    const reader = new StoredMessageReader(limits.tableDepth);
    const ids = new InboxTable(sql, schema, retention);
    const interval = Math.min(PRUNE_INTERVAL, Math.max(retention, pollInterval));
    this.name = options.outboxTable ?? DEFAULT_OUTBOX;
    this.relay = relay;
    this.table = table;
    this.watch = watch;
    this.writer = writer;
    this.outbox = new OutboxHandle({ sql, schema, table, watch, reader, onChange: wake });
    this.inbox = new Inbox({ sql, schema, table: ids, writer, asyncContext, begin, places, log, waits });
    this.prune = () => keepPruning({ sql, schema, log, interval }, stopped);
  }

  get health(): OutboxHealth {
    const problem = this.stopping.signal.aborted
      ? 'It has stopped.'
      : (this.watch.problem ?? this.relay?.problem);
    const { count } = this.watch;
    const wait = this.waits.worst;
    if (problem !== undefined) return { state: 'down', reason: reasonOf(problem), ...count };
    return wait
      ? { state: wait.stalled ? 'down' : 'up', reason: wait.reason, ...count }
      : { state: 'up', ...count };
  }

  /** Waits until the tables are in order. */
  async reach(): Promise<void> {
    const { startupTimeout } = this.parts.settings;
    const { signal } = this.stopping;
    const deadline = performance.now() + startupTimeout;
    while (!signal.aborted) {
      const left = deadline - performance.now();
      if (left <= 0) throw notReady(startupTimeout, this.watch.problem);
      await within(left, this.watch.look(), ignore).catch((error: unknown) => {
        if (error instanceof ConfigError) throw error;
      });
      if (this.watch.problem === undefined) return;
      await sleep(STARTUP_PAUSE, signal);
    }
  }

  start(): void {
    const { signal } = this.stopping;
    const all = (): Promise<unknown> =>
      Promise.all([
        this.watch.run(signal),
        this.relay?.run(),
        this.writer.doubtful.run(signal),
        this.prune(),
      ]);
    this.running ??= emptyScope().runInAsyncScope(all);
  }

  /** Sends what is committed, and says what is left. After it, no query is made unless the app asks for one. */
  async stop(timeout: number): Promise<void> {
    const deadline = performance.now() + timeout;
    const left = (): number => deadline - performance.now();
    const reserve = Math.min(MOST_RESERVE, timeout / 2);
    const { running, relay, table, watch } = this;
    let highestId: number | undefined;
    const flush = async (): Promise<void> => {
      highestId = await table.highestId();
      await relay!.flushUpTo(highestId);
    };
    await within(reserve, this.writer.doubtful.look(), ignore);
    if (running && relay && watch.problem === undefined)
      await within(left() - reserve, flush(), ignore).catch(ignore);
    this.stopping.abort();
    this.writer.doubtful.reportUnsettled();
    if (!running) return;
    await within(left() - reserve / 3, running, ignore);
    if (!relay || highestId === 0) return;
    const lastKnown = (): { rows: number } => watch.count;
    const counting = highestId === undefined ? Promise.resolve(lastKnown()) : table.quickCount(highestId);
    const { rows } = await within(Math.min(left(), reserve / 3), counting, lastKnown).catch(lastKnown);
    if (rows > 0) this.parts.log.warn(unsentRows(rows));
  }
}

function unsentRows(rows: number): string {
  return (
    `The app stops with ${rows === QUICK_COUNT_LIMIT ? 'at least ' : ''}${rows} message(s) left in the outbox. ` +
    'They are safe, and the next instance with a relay sends them.'
  );
}

function notReady(timeout: number, cause: unknown): TimeoutError {
  return new TimeoutError(
    'STARTUP_TIMEOUT',
    `The database was not ready within the ${timeout} ms of startupTimeout. ${sentence(cause)} ` +
      "To start without it, set startup: 'background'.",
    { cause },
  );
}
