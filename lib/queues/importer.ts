import type { Connection } from '../client/connection.js';
import type { Content } from '../client/delivery.js';
import { Fifo } from '../common/fifo.js';
import type { Log } from '../common/log.js';
import { DEFAULT_TIMEOUT } from '../config/broker-options.js';
import { LOGIN_HEADER } from '../pipeline/stored-format.js';
import { moveEntry } from '../protocol/field.js';
import { toExpiration, writeProperties } from '../protocol/properties.js';
import { TableWriter } from '../protocol/table-writer.js';
import { declareDueExchange } from '../publishing/due-exchange.js';
import { ResolvedQueue, type QueueAccess } from './resolved-queue.js';
import { Room } from './room.js';

const MOST_UNCONFIRMED = 100;
const MOST_BYTES = 8 * 1024 * 1024;

/** Publishes exported messages to one queue, in their order, and as unchanged as the broker allows. */
export class Importer {
  sent = 0;
  /** A failure has no `line` if it has shown only after the last line was sent. */
  failure: { line?: number; cause: unknown } | undefined;
  /** The lines that were under way at the failure, and that the broker has taken. */
  readonly sentAfterFailure: number[] = [];
  private readonly unconfirmed = new Fifo<{
    line: number;
    size: number;
    refusal: Promise<{ cause: unknown } | void>;
  }>();
  private bytes = 0;
  private lastExchange = '';
  private dueExchange: Promise<string | undefined> | undefined;
  private room: Promise<Room | undefined> | undefined;

  constructor(
    private readonly access: QueueAccess,
    private readonly connection: Connection,
    private readonly queue: string,
    private readonly log: Log,
    private readonly signal: AbortSignal,
  ) {}

  /** Resolves when there is room for the next message. */
  async send(content: Content, line: number): Promise<void> {
    const { pool, table } = this.access;
    const { properties, body } = content;
    // A property that cannot be sent must stop the import here, before later lines are under way.
    writeProperties(new TableWriter(), properties);
    toExpiration(properties.expiration);
    const address = await this.addressFor(content);
    this.disown(content);
    // Messages to different exchanges can take different channels, and so overtake each other.
    if (address.exchange !== this.lastExchange) await this.flush();
    const room = await (this.room ??= this.findRoom());
    if (room && properties.expiration !== undefined) room.messagesExpire = true;
    await room?.take(body.length);
    if (this.failure) return;
    this.lastExchange = address.exchange;
    const message = { ...address, properties, body, size: body.length, mandatory: true };
    const sending = pool.copies.publish(message, {
      timeout: table.defaults.outgoing.timeout ?? DEFAULT_TIMEOUT,
    });
    this.unconfirmed.push({
      line,
      size: body.length,
      refusal: sending.catch((cause: unknown) => ({ cause })),
    });
    this.bytes += body.length;
    const most = this.sent > 0 ? MOST_UNCONFIRMED : 1;
    while (this.unconfirmed.length >= most || this.bytes > MOST_BYTES) await this.settleOldest();
  }

  async flush(): Promise<void> {
    while (this.unconfirmed.length > 0) await this.settleOldest();
  }

  /** Waits for the last confirms, and notes a failure if the queue has dropped messages to take the last ones. */
  async finish(): Promise<void> {
    await this.flush();
    if (this.failure) return;
    await (await this.room)?.verify().catch((cause: unknown) => (this.failure = { cause }));
  }

  /** A stream drops only what is old, and counts its messages too seldom to be paced. */
  private async findRoom(): Promise<Room | undefined> {
    const { connection, queue, signal } = this;
    const resolved = new ResolvedQueue(this.access, queue, false);
    if ((await resolved.typeOf(connection, queue)) === 'stream') return undefined;
    const args = await resolved.argumentsOf(connection, queue);
    return new Room({
      connection,
      queue,
      arguments: args,
      timeout: resolved.timeout,
      signal,
      flush: () => this.flush(),
    });
  }

  private async settleOldest(): Promise<void> {
    const { line, size, refusal } = this.unconfirmed.shift()!;
    const refused = await refusal;
    this.bytes -= size;
    if (refused) this.failure ??= { line, ...refused };
    else this.sent++;
    if (!refused && this.failure) this.sentAfterFailure.push(line);
  }

  /** The queue's own fanout exchange keeps a routing key, and lets no `CC` header reach another queue. */
  private async addressFor({
    exchange,
    routingKey,
    properties,
  }: Content): Promise<Pick<Content, 'exchange' | 'routingKey'>> {
    const { queue, connection } = this;
    const direct = { exchange: '', routingKey: queue };
    const { CC, BCC } = properties.headers ?? {};
    if (exchange === '' && CC === undefined && BCC === undefined) return direct;
    const due = await (this.dueExchange ??= declareDueExchange(connection, queue));
    if (due) return { exchange: due, routingKey: exchange === '' ? queue : routingKey };
    const headers = (properties.headers ??= {});
    headers['original-exchange'] ??= exchange;
    headers['original-routing-key'] ??= routingKey;
    if (CC !== undefined) moveEntry(headers, 'CC', 'original-cc');
    delete headers.BCC;
    this.log.warnOnce(
      'address',
      'This login may not bind the queue, so routing keys and CC move into original-* headers.',
    );
    return direct;
  }

  /** The broker refuses a `userId` that is not the publisher's own. */
  private disown({ properties }: Content): void {
    const { userId } = properties;
    if (userId === undefined || userId === this.connection.login) return;
    const headers = (properties.headers ??= {});
    if (headers[LOGIN_HEADER] !== userId) headers['original-user-id'] = userId;
    delete properties.userId;
    this.log.warnOnce(
      'userId',
      'Only its own user may send a userId, so that of other users is now the header original-user-id.',
    );
  }
}
