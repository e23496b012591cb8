import { KeyedMutex } from '../../common/keyed-mutex.js';
import type { Log } from '../../common/log.js';
import { quote } from '../../common/text.js';
import { sentence } from '../../common/thrown.js';
import { LONGEST_TIMER, sleep } from '../../common/waiting.js';
import { answered } from '../sql-client.js';
import type { Schema } from '../tables/schema.js';
import type { NewRow } from './new-row.js';
import type { Doubt, Fate, RowInserter } from './row-inserter.js';

const PAUSE = 250;
const ADVICE = 'Await each publish before you open a savepoint.';

interface DoubtfulRow {
  route: string;
  row: NewRow;
  fate: NonNullable<Doubt['fate']>;
}

export interface DoubtParts {
  schema: Schema;
  log: Log;
  onWritten: () => void;
}

/**
 * A late insert can land in a savepoint that has begun since its call, and no server can tell whether that will still
 * roll back. So the row is kept until its transaction has ended, and is stored again if the savepoint has taken it.
 */
export class DoubtfulRows {
  /** In the order of their inserts. */
  private readonly rows = new Set<DoubtfulRow>();
  private readonly looks = new KeyedMutex();
  private alarm = new AbortController();

  constructor(
    private readonly inserter: RowInserter,
    private readonly parts: DoubtParts,
  ) {}

  add(route: string, row: NewRow, { fate }: Doubt): void {
    const consequence = fate
      ? 'the message is stored again after the commit, unless this process ends first'
      : 'the message is lost';
    this.parts.log.warnOnce(
      `outbox savepoint ${route}`,
      `A message on route ${quote(route)} may have been stored inside a savepoint that began after its publish was called. ` +
        `If such a savepoint rolls back, ${consequence}. ${ADVICE}`,
    );
    if (!fate) return;
    this.rows.add({ route, row, fate });
    this.alarm.abort(null);
  }

  /** Resolves when it has stopped. */
  async run(stopped: AbortSignal): Promise<void> {
    stopped.addEventListener('abort', () => this.alarm.abort(null));
    while (!stopped.aborted) {
      this.alarm = new AbortController();
      if (this.rows.size === 0) await sleep(LONGEST_TIMER, this.alarm.signal);
      await sleep(PAUSE, stopped);
      if (!stopped.aborted) await this.look();
    }
  }

  /** Settles the rows whose transactions have ended. It never rejects. */
  look(): Promise<void> {
    return this.looks.run('look', async () => {
      try {
        if (this.rows.size === 0) return;
        for (const [one, fate] of await answered(this.fates())) await this.settle(one, fate);
      } catch (error) {
        const what = `It cannot be checked whether a savepoint has taken messages from the outbox. ${sentence(error)}`;
        this.parts.log.trouble('outbox savepoint', `${what} Still trying.`);
      }
    });
  }

  /** For the end of a shutdown. */
  reportUnsettled(): void {
    if (this.rows.size === 0) return;
    this.parts.log.warn(
      `The app stops without knowing whether a savepoint has taken ${this.rows.size} message(s) from the outbox. ${ADVICE}`,
    );
  }

  private fates(): Promise<Map<DoubtfulRow, Fate>> {
    return this.parts.schema.transaction(async (tx) => {
      const fates = new Map<DoubtfulRow, Fate>();
      for (const one of [...this.rows]) fates.set(one, await one.fate(tx));
      return fates;
    });
  }

  private async settle(one: DoubtfulRow, fate: Fate): Promise<void> {
    const { schema, log, onWritten } = this.parts;
    if (fate === 'open') return;
    if (fate === 'lost') {
      const insertion = await schema.transaction((tx) => this.inserter.insert(tx, schema.layout!, one.row));
      if (insertion !== 'stored') throw new Error('The outbox has not taken a row back.');
      onWritten();
      log.trouble(
        `outbox rescue ${one.route}`,
        `A message on route ${quote(one.route)} has rolled back with a savepoint that began after its publish was called. ` +
          `It has been stored again, behind any later messages of its key. ${ADVICE}`,
        'warn',
      );
    }
    this.rows.delete(one);
  }
}
