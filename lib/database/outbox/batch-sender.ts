import { ignore } from '../../common/thrown.js';
import { deferred, within, type Deferred } from '../../common/waiting.js';
import type { DueRow, Postponement } from './outbox-table.js';
import { CONFIRM_TIMEOUT, type Answer, type RowSender } from './row-sender.js';
import type { StoredMessage } from './stored-message.js';

/** A key with many rows gets no further ones sent after this long, so that the next round can begin. */
const SENDING_TIME = 500;
/** A batch ends when the broker has answered nothing for this long. Later answers are recorded by later rounds. */
const PATIENCE = 700;
/** More rows go to a destination once it has answered. A few hundred without an answer block the whole connection. */
const FIRST_ROWS = 100;
/** Keeps every relay from a row whose answer is late, until that publish has timed out. */
const WHILE_UNANSWERED = { wait: CONFIRM_TIMEOUT + 1000 };
const WHILE_SILENT = { wait: 1000 };
const AT_ONCE = { wait: 0 };
const MOST_SILENT = 10_000;

/** What is to be written about a row. Without a postponement, the row is deleted. */
export interface Change {
  id: number;
  createdAt: number;
  postponement: Omit<Postponement, 'id'> | undefined;
}

/** The state of one call of `send`. */
interface Batch {
  lastAnswer: number;
  ended: boolean;
  /** For each destination: how many rows have gone to it, and whether it has answered. */
  destinations: Map<string, { rows: number; answered: Deferred<void> | true }>;
  /** The rows that are sent and not answered, each with its destination. */
  unanswered: Map<DueRow, string>;
}

/** Sends the rows of a round, so that a destination which gives no confirms delays only the keys that need it. */
export class BatchSender {
  /** The changes to write, by the row's identity. The relay removes each change after committing it. */
  readonly changes = new Map<string, Change>();
  /** How many rows have been sent. */
  sent = 0;
  /** The identities of the rows that are still unanswered from earlier batches. */
  private readonly late = new Set<string>();
  /** The destinations that owe an answer, each with the number of its late rows. They get one row at a time. */
  private readonly silent = new Map<string, number>();

  constructor(
    private readonly sender: RowSender,
    private readonly onLateAnswer: () => void,
  ) {}

  get awaitsAnswers(): boolean {
    return this.late.size > 0;
  }

  /** Sends each part while the next is being read, and adds to `changes`. It rejects only if the reading does. */
  async send(parts: AsyncIterable<readonly DueRow[]>): Promise<void> {
    const batch: Batch = { lastAnswer: 0, ended: false, destinations: new Map(), unanswered: new Map() };
    const lines: Promise<void>[] = [];
    try {
      for await (const rows of parts) {
        const readAt = performance.now();
        for (const line of linesOf(rows)) lines.push(this.sendLine(line, readAt, batch));
      }
    } finally {
      await this.awaitAnswers(Promise.all(lines), batch);
    }
  }

  private async awaitAnswers(lines: Promise<unknown>, batch: Batch): Promise<void> {
    void lines.then(() => (batch.ended = true));
    batch.lastAnswer = performance.now();
    const patienceLeft = (): number => batch.lastAnswer + PATIENCE - performance.now();
    while (!batch.ended && patienceLeft() > 0) await within<unknown>(patienceLeft(), lines, ignore);

    batch.ended = true;
    for (const [row, destination] of batch.unanswered) this.leaveUnanswered(row, destination);
    for (const { answered } of batch.destinations.values()) if (answered !== true) answered.resolve();
  }

  /** A row with a key waits for the confirm of the one before it, which might be refused. */
  private async sendLine(line: readonly DueRow[], readAt: number, batch: Batch): Promise<void> {
    for (const row of line) {
      if (this.late.size > 0 && this.late.has(identityOf(row))) return this.change(row, WHILE_UNANSWERED);
      const stored = this.sender.read(row);
      const answer = 'kind' in stored ? stored : await this.sendRow(row, stored, readAt, batch);
      if (answer) this.record(row, answer);
      if (answer?.kind !== 'done' || batch.ended || performance.now() > readAt + SENDING_TIME) return;
    }
  }

  /** Resolves with undefined if the row is not sent, or its answer is left to a later round. */
  private async sendRow(
    row: DueRow,
    stored: StoredMessage,
    readAt: number,
    batch: Batch,
  ): Promise<Answer | undefined> {
    const { exchange, routingKey } = stored.encoded;
    const destination = `${exchange.length} ${exchange}${routingKey}`;
    if (this.silent.get(destination)) return void this.change(row, WHILE_SILENT);
    const state = batch.destinations.get(destination) ?? { rows: 0, answered: deferred() };
    batch.destinations.set(destination, state);
    if (++state.rows > FIRST_ROWS && state.answered !== true) await state.answered.promise;
    if (batch.ended) return undefined;

    const answering = this.sender.send(row, stored, row.age + performance.now() - readAt);
    if (this.silent.has(destination)) {
      this.leaveUnanswered(row, destination);
      void answering.then((answer) => this.answeredLate(row, destination, answer));
      return undefined;
    }
    batch.unanswered.set(row, destination);
    const answer = await answering;
    if (batch.ended) return void this.answeredLate(row, destination, answer);
    batch.unanswered.delete(row);
    batch.lastAnswer = performance.now();
    if (state.answered !== true) state.answered.resolve();
    state.answered = true;
    return answer;
  }

  private leaveUnanswered(row: DueRow, destination: string): void {
    if (this.silent.size >= MOST_SILENT) this.silent.clear();
    this.silent.set(destination, (this.silent.get(destination) ?? 0) + 1);
    this.late.add(identityOf(row));
    this.change(row, WHILE_UNANSWERED);
  }

  private answeredLate(row: DueRow, destination: string, answer: Answer): void {
    const lateRows = this.silent.get(destination);
    if (lateRows && answer.kind === 'refused' && answer.timedOut) this.silent.set(destination, lateRows - 1);
    else this.silent.delete(destination);
    this.late.delete(identityOf(row));
    if (answer.kind === 'interrupted') this.change(row, AT_ONCE);
    else this.record(row, answer);
    this.onLateAnswer();
  }

  private record(row: DueRow, answer: Answer): void {
    if (answer.kind === 'refused') this.change(row, { wait: answer.wait, error: answer.error });
    if (answer.kind !== 'done') return;
    this.sent++;
    this.change(row, undefined);
  }

  private change(row: DueRow, postponement: Change['postponement']): void {
    this.changes.set(identityOf(row), { id: row.id, createdAt: row.createdAt, postponement });
  }
}

/** After a failover, an id can be given out again. */
export function identityOf({ id, createdAt }: { id: number; createdAt: number }): string {
  return `${id} ${createdAt}`;
}

/** The rows of each key. A row without a key is a line of its own. */
function linesOf(rows: readonly DueRow[]): DueRow[][] {
  const lines = new Map<unknown, DueRow[]>();
  for (const row of rows) {
    const key = row.keyHash ?? row;
    if (lines.has(key)) lines.get(key)!.push(row);
    else lines.set(key, [row]);
  }
  return [...lines.values()];
}
