import { PublishError, type PublishErrorCode } from '../../client/errors.js';
import type { Log } from '../../common/log.js';
import { quote } from '../../common/text.js';
import { reasonOf, sentence } from '../../common/thrown.js';
import type { Limits } from '../../pipeline/route-context.js';
import type { Deadline, EncodedMessage } from '../../pool/pending-publish.js';
import type { Pool } from '../../pool/pool.js';
import type { Publisher } from '../../publishing/publisher.js';
import type { Topology } from '../../topology/topology.js';
import type { DueRow } from './outbox-table.js';
import { delayLeft, withExpirationLeft } from './outgoing-row.js';
import { StoredMessageReader, type StoredMessage } from './stored-message.js';

export const CONFIRM_TIMEOUT = 10_000;
/** The relay waits for no broker that is away. */
const DEADLINE: Deadline = { timeout: CONFIRM_TIMEOUT, failFast: true };
const FIRST_WAIT = 1000;
const LONGEST_WAIT = 60_000;

/** These say nothing about the message. */
const BLAMELESS: readonly PublishErrorCode[] = [
  'BROKER_UNAVAILABLE',
  'PUBLISH_INTERRUPTED',
  'PUBLISH_BUFFER_FULL',
  'CLOSED',
];

/**
 * What has become of one row.
 * - `done`: the broker has confirmed it, or it has expired.
 * - `refused`: it is tried again after `wait`. With `timedOut`, the broker has given no answer.
 * - `interrupted`: the broker is away, so it stays as it is.
 */
export type Answer =
  | { kind: 'done' }
  | { kind: 'refused'; wait: number; error: string; timedOut: boolean }
  | { kind: 'interrupted' };

const DONE: Answer = { kind: 'done' };

export interface SenderParts {
  publisher: Pick<Publisher, 'forward'>;
  pool: Pick<Pool, 'publishers'>;
  topology: () => Topology;
  limits: Required<Limits>;
  log: Log;
}

/** Sends single rows to the broker. */
export class RowSender {
  private readonly reader: StoredMessageReader;

  constructor(private readonly parts: SenderParts) {
    this.reader = new StoredMessageReader(parts.limits.tableDepth);
  }

  get brokerReady(): boolean {
    return this.parts.pool.publishers.every(({ obstacle }) => obstacle === undefined);
  }

  /** For a row that is damaged, it returns the refusal. */
  read(row: DueRow): StoredMessage | Answer {
    try {
      return this.reader.read(row.head, row.body);
    } catch (error) {
      return this.refusal(row, error);
    }
  }

  /** `age` is the time since the message's publish. The promise never rejects. */
  async send(row: DueRow, stored: StoredMessage, age: number): Promise<Answer> {
    const { publisher, topology } = this.parts;
    try {
      const encoded = withExpirationLeft(stored.encoded, age, topology);
      if (encoded) await publisher.forward(stored.route, encoded, delayLeft(stored, age), DEADLINE);
      else this.mentionExpiry(stored.route, stored.encoded, age);
      return DONE;
    } catch (error) {
      return this.isRefusal(error, row) ? this.refusal(row, error) : { kind: 'interrupted' };
    }
  }

  private mentionExpiry(route: string, { properties }: EncodedMessage, age: number): void {
    this.parts.log.trouble(
      `outbox expiry ${route}`,
      `Messages on route ${quote(route)} have expired in the outbox, and are dropped. ` +
        `One had waited for ${Math.round(age)} ms, with an expiration of ${Number(properties.expiration)} ms.`,
      'warn',
    );
  }

  private isRefusal(error: unknown, { body }: DueRow): boolean {
    // A body over this instance's limit was written by an instance with a higher limit, and will never fit here.
    if (!(error instanceof PublishError) || body.length > this.parts.limits.unconfirmedBytes) return true;
    return error.code === 'PUBLISH_TIMEOUT' ? this.brokerReady : !BLAMELESS.includes(error.code);
  }

  private refusal({ id, attempts }: DueRow, error: unknown): Answer {
    const wait = Math.min(FIRST_WAIT * 2 ** attempts, LONGEST_WAIT);
    const { code } = error as PublishError;
    this.parts.log.trouble(
      `outbox refusal ${code}`,
      `Row ${id} of the outbox was refused, and is tried again in ${wait} ms: ${sentence(error)} ` +
        'broker.outbox.list({ refused: true }) shows all such rows.',
    );
    return { kind: 'refused', wait, error: reasonOf(error), timedOut: code === 'PUBLISH_TIMEOUT' };
  }
}
