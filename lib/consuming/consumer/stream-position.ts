import type { Connection } from '../../client/connection.js';
import type { Delivery } from '../../client/delivery.js';
import { withChannel } from '../../client/with-channel.js';
import type { Log } from '../../common/log.js';
import { quote } from '../../common/text.js';
import { deferred, within } from '../../common/waiting.js';
import type { IncomingOptions } from '../../config/route-options.js';
import { fingerprintOf } from './fingerprint.js';

type Offset = NonNullable<IncomingOptions['offset']>;

/** A stream gives no sign that it has nothing at an offset, so silence for this long stands for that. */
const PATIENCE = 1500;

function offsetOf({ properties }: Delivery): number | undefined {
  const offset = properties.headers?.['x-stream-offset'];
  return typeof offset === 'number' ? offset : undefined;
}

/** Where to go on reading a stream, so that no message is left out. A stream does not keep track of that itself. */
export class StreamPosition {
  /** The newest message that has come. If the stream has another at that offset, it is another stream. */
  private newest: Delivery | undefined;
  /** When a reader that waits for the next message first subscribed. */
  private waitingSince: number | undefined;
  /** In ascending order. */
  private readonly unfinished = new Set<number>();

  constructor(
    private readonly stream: string,
    private next: Offset,
    private readonly log: Log,
  ) {}

  /** Asking for `next` or `last` again after an outage would skip what was added during it. */
  subscribed(): void {
    if (this.next === 'next') this.waitingSince ??= performance.now();
    if (this.next === 'last') this.next = 'first';
  }

  received(delivery: Delivery): void {
    const offset = offsetOf(delivery);
    if (offset === undefined) return;
    this.newest = delivery;
    this.unfinished.add(offset);
    this.next = offset + 1;
  }

  finished(delivery: Delivery): void {
    if (this.unfinished.size > 0) this.unfinished.delete(offsetOf(delivery)!);
  }

  /** The `x-stream-offset` of the next consumer. */
  async resume(connection: Connection): Promise<Offset | `${number}s`> {
    this.next = this.unfinished.values().next().value ?? this.next;
    this.unfinished.clear();
    if (typeof this.next === 'number' && this.next > 0) await this.verify(connection, this.next);
    if (this.next !== 'next' || this.waitingSince === undefined) return this.next;
    // The broker takes an interval off its own clock, so this machine's clock does not matter.
    return `${Math.ceil((performance.now() - this.waitingSince) / 1000 + 0.25)}s`;
  }

  private async verify(connection: Connection, next: number): Promise<void> {
    const { newest } = this;
    const anchor = newest ? offsetOf(newest)! : next - 1;
    // A stream that answers for its last chunk is merely slow, or lacks the offset. It gets a second try.
    const found =
      (await this.peek(connection, anchor)) ??
      ((await this.peek(connection, 'last')) && (await this.peek(connection, anchor)));
    const offset = found && offsetOf(found)!;
    const replaced = offset === anchor && newest && fingerprintOf(found!) !== fingerprintOf(newest);
    if (offset === undefined || replaced) return this.startOver(anchor);
    if (offset <= next) return;
    this.log.error(
      `The stream ${quote(this.stream)} has discarded its messages from offset ${next} up to ${offset} at most, before this app had read them. ` +
        'Raise its maxAge or maxLengthBytes.',
    );
  }

  private startOver(anchor: number): void {
    this.next = 'first';
    this.newest = undefined;
    this.log.error(
      `The stream ${quote(this.stream)} no longer has the message that it had at offset ${anchor}, so it has been deleted and ` +
        'declared again. It is read from its first message. Messages that the old stream had beyond that offset are lost.',
    );
  }

  /** The first message from `offset` on. */
  private peek(connection: Connection, offset: Offset): Promise<Delivery | undefined> {
    return withChannel(connection, async (channel) => {
      const first = deferred<Delivery | undefined>();
      await channel.qos(1);
      await channel.consume(this.stream, first.resolve, { arguments: { 'x-stream-offset': offset } });
      const found = await within(PATIENCE, first.promise, () => undefined);
      // This round trip fails if the silence was that of a lost channel.
      if (!found) await channel.qos(1);
      return found ?? within(0, first.promise, () => undefined);
    });
  }
}
