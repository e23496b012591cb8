import { PublishError, type PublishErrorCode } from '../../client/errors.js';
import type { Log } from '../../common/log.js';
import { reasonOf, sentence } from '../../common/thrown.js';
import type { Limits } from '../../pipeline/route-context.js';
import type { Deadline } from '../../pool/pending-publish.js';
import type { Pool } from '../../pool/pool.js';
import type { Publisher } from '../../publishing/publisher.js';
import type { DueRow, Refusal } from './outbox-table.js';
import { StoredMessageReader } from './stored-message.js';

/** The relay's transaction is open all the while, so it waits for no broker that is away. */
const DEADLINE: Deadline = { timeout: 10_000, failFast: true };
/** A key with many rows gets no further ones sent after this long, so that the next round can begin. */
const ROUND_TIME = 500;
const FIRST_WAIT = 1000;
const LONGEST_WAIT = 60_000;

/** These say nothing about the message. */
const BLAMELESS: readonly PublishErrorCode[] = [
  'BROKER_UNAVAILABLE',
  'PUBLISH_INTERRUPTED',
  'PUBLISH_BUFFER_FULL',
  'CLOSED',
];

export interface Sent {
  confirmed: DueRow[];
  refusals: Refusal[];
}

export interface SenderParts {
  publisher: Pick<Publisher, 'forward'>;
  pool: Pick<Pool, 'publishers'>;
  limits: Required<Limits>;
  log: Log;
}

/** Sends the rows of one round. */
export class RowSender {
  private readonly reader: StoredMessageReader;

  constructor(private readonly parts: SenderParts) {
    this.reader = new StoredMessageReader(parts.limits.tableDepth);
  }

  get brokerReady(): boolean {
    return this.parts.pool.publishers.every(({ obstacle }) => obstacle === undefined);
  }

  /** A row with a key waits for the confirm of the one before it, which might be refused. It never rejects. */
  async send(rows: readonly DueRow[]): Promise<Sent> {
    const sent: Sent = { confirmed: [], refusals: [] };
    const lines = new Map<unknown, DueRow[]>();
    for (const row of rows) {
      const key = row.keyHash ?? row;
      if (lines.has(key)) lines.get(key)!.push(row);
      else lines.set(key, [row]);
    }
    const until = performance.now() + ROUND_TIME;
    await Promise.all(Array.from(lines.values(), (line) => this.sendLine(line, until, sent)));
    return sent;
  }

  private async sendLine(line: readonly DueRow[], until: number, sent: Sent): Promise<void> {
    for (const row of line) {
      try {
        const { route, encoded, delay } = this.reader.read(row.head, row.body);
        await this.parts.publisher.forward(route, encoded, Math.max(0, delay - row.age), DEADLINE);
      } catch (error) {
        if (this.isRefusal(error, row)) sent.refusals.push(this.refusal(row, error));
        return;
      }
      sent.confirmed.push(row);
      if (line.length > 1 && performance.now() > until) return;
    }
  }

  private isRefusal(error: unknown, { body }: DueRow): boolean {
    // An instance with a higher limit has written it, and there will never be room.
    if (!(error instanceof PublishError) || body.length > this.parts.limits.unconfirmedBytes) return true;
    return error.code === 'PUBLISH_TIMEOUT' ? this.brokerReady : !BLAMELESS.includes(error.code);
  }

  private refusal({ id, attempts }: DueRow, error: unknown): Refusal {
    const wait = Math.min(FIRST_WAIT * 2 ** attempts, LONGEST_WAIT);
    this.parts.log.trouble(
      `outbox refusal ${(error as PublishError).code}`,
      `Row ${id} of the outbox was refused, and is tried again in ${wait} ms: ${sentence(error)} ` +
        'broker.outbox.list({ refused: true }) shows all such rows.',
    );
    return { id, wait, error: reasonOf(error) };
  }
}
