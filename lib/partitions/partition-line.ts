import type { Channel } from '../client/channel.js';
import type { Delivery as Received } from '../client/delivery.js';
import type { PublishError } from '../client/errors.js';
import { Fifo } from '../common/fifo.js';
import type { Properties } from '../protocol/properties.js';

/** After a refusal, messages go one at a time for this long, since the next may be refused as well. */
const CAREFUL_FOR = 60_000;

/** One message on its way from the route's queue to a partition. */
export interface Move {
  received: Received;
  properties: Properties;
  onMoved: (() => void) | undefined;
}

export interface LineHost {
  readonly channel: Channel;
  /** The partition has the copy. */
  moved(move: Move): void;
  /** Resolves when it is worth trying again. `overtaken` means that the partition has taken a later message. */
  refused(error: PublishError, overtaken: boolean): Promise<void>;
  /** Writes the copy, or throws if that cannot be done. */
  write(move: Move, confirmed: (error: PublishError | undefined) => void): void;
}

/**
 * Moves messages to one partition in their order. Many are under way at once, since a confirm for each would hold a
 * busy key to a few dozen a second. A queue refuses a channel's first message while it has no leader, so that goes alone.
 */
export class PartitionLine {
  inFlight = 0;
  private silentChecks = 0;
  private waiting = new Fifo<Move>();
  private refusedMoves: Move[] = [];
  private refusal: PublishError | undefined;
  private overtaken = false;
  private oneAtATimeUntil = Infinity;
  private stopped = false;

  constructor(private readonly host: LineHost) {}

  /**
   * To be called at intervals. Returns for how many whole intervals the partition has answered none of its copies.
   * Counting calls, and not time, keeps a stalled event loop from passing for a silent partition.
   */
  countSilence(): number {
    return this.inFlight === 0 ? 0 : this.silentChecks++;
  }

  add(move: Move): void {
    this.waiting.push(move);
    this.pump();
  }

  /** What has not been sent stays unacked, and goes back with the channel. */
  stop(): void {
    this.stopped = true;
  }

  private pump(): void {
    while (this.waiting.length > 0 && !this.refusal && !this.stopped && this.host.channel.isOpen) {
      if (this.inFlight > 0 && this.oneAtATimeUntil > 0 && performance.now() < this.oneAtATimeUntil) return;
      const move = this.waiting.shift()!;
      this.inFlight++;
      this.host.write(move, (error) => this.answered(move, error));
    }
  }

  private answered(move: Move, error: PublishError | undefined): void {
    this.inFlight--;
    this.silentChecks = 0;
    if (error) {
      this.refusal ??= error;
      this.refusedMoves.push(move);
    } else {
      if (this.oneAtATimeUntil === Infinity) this.oneAtATimeUntil = 0;
      this.overtaken ||= this.refusedMoves.some(
        ({ received }) => received.deliveryTag < move.received.deliveryTag,
      );
      this.host.moved(move);
    }
    if (!this.refusal) this.pump();
    else if (this.inFlight === 0) void this.recover(this.refusal);
  }

  /** Giving the messages back would count against the delivery limit of the route's queue, so they wait here. */
  private async recover(refusal: PublishError): Promise<void> {
    const refused = this.refusedMoves
      .splice(0)
      .sort((a, b) => a.received.deliveryTag - b.received.deliveryTag);
    const later = this.waiting;
    this.waiting = new Fifo();
    for (const move of [...refused, ...later.drain()]) this.waiting.push(move);
    await this.host.refused(refusal, this.overtaken);
    if (this.oneAtATimeUntil < Infinity) this.oneAtATimeUntil = performance.now() + CAREFUL_FOR;
    this.overtaken = false;
    this.refusal = undefined;
    this.pump();
  }
}
