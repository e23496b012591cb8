import { createHash, randomInt } from 'node:crypto';
import { stringifyJson } from '../../serialization/json.js';

/*
 * The column `claim` of the inbox has one of three forms. All stay below 2^53.
 *
 * | Form     | Value                             | Meaning                                                     |
 * | plain    | A random number below 2^48        | Handled, by an instance that records nothing more           |
 * | open     | 2^52 + scope * 2^20 + token       | The handler has begun. Only an early commit makes this last |
 * | complete | -(2^52 + scope * 2^20 + checksum) | Handled                                                     |
 */
const SCOPED = 2 ** 52;
const LOW = 2 ** 20;

/**
 * What a row says about a message that has the row's id.
 * - `foreign`: the row is of another virtual host, or of another handler.
 * - `unfinished`: a handler has committed the row early.
 * - `changed`: the message is a duplicate by its id, but has another body.
 */
export type Finding = 'foreign' | 'unfinished' | 'duplicate' | 'changed';

/** The values of `claim` for one virtual host and, where its keys are its own, for one handler. */
export class ClaimScope {
  private readonly base: number;

  constructor(vhost: string, handler: string | undefined) {
    const hash = createHash('sha256').update(stringifyJson([vhost, handler ?? null]));
    this.base = SCOPED + hash.digest().readUInt32BE() * LOW;
  }

  open(): number {
    return this.base + randomInt(LOW);
  }

  complete(checksum: number): number {
    return -(this.base + checksum);
  }

  /** The id that a message gets when its usual one is taken by another scope. */
  secondId(id: string): string {
    return createHash('sha256').update(`${id} ${this.base}`).digest('hex');
  }

  read(claim: number, checksum: number): Finding {
    const size = Math.abs(claim);
    if (size < SCOPED) return 'duplicate';
    if (size < this.base || size >= this.base + LOW) return 'foreign';
    if (claim > 0) return 'unfinished';
    return claim === this.complete(checksum) ? 'duplicate' : 'changed';
  }

  /** The SQL for whether `read` would find this column `foreign`. */
  isForeign(column: string): string {
    return `ABS(${column}) >= ${SCOPED} AND ABS(${column}) NOT BETWEEN ${this.base} AND ${this.base + LOW - 1}`;
  }
}

export function checksumOf(body: Uint8Array): number {
  return createHash('sha256').update(body).digest().readUInt32BE() % LOW;
}
