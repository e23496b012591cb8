import { Fifo } from '../common/fifo.js';
import type { StoredMessage } from './message.js';

/** A message's place and state in one queue. */
export interface Entry {
  readonly message: StoredMessage;
  readonly expiresAt: number;
  /** A higher lane is served first. */
  lane: number;
  /** Within a lane, a lower rank is served first. */
  rank: number;
  /** How often the message came back from a consumer. */
  returns: number;
  /** How many deliveries of the message failed, here and in the queues that dead-lettered it. */
  failures: number;
  redelivered: boolean;
}

/** The lane of what has come back to a quorum queue, above every priority. */
export const RETURNS = 256;

/**
 * Keeps entries by rank. An entry that arrives in order is added in constant time, and any other entry goes to a heap.
 */
class Lane {
  private readonly inOrder = new Fifo<Entry>();
  private readonly heap: Entry[] = [];

  constructor(readonly level: number) {}

  get first(): Entry | undefined {
    const [listed, heaped] = [this.inOrder.at(0), this.heap[0]];
    return listed && (!heaped || listed.rank < heaped.rank) ? listed : heaped;
  }

  add(entry: Entry): void {
    const { inOrder, heap } = this;
    if (inOrder.length === 0 || inOrder.at(inOrder.length - 1)!.rank < entry.rank) return inOrder.push(entry);
    let at = heap.length;
    while (at > 0) {
      const parent = (at - 1) >> 1;
      if (heap[parent]!.rank <= entry.rank) break;
      heap[at] = heap[parent]!;
      at = parent;
    }
    heap[at] = entry;
  }

  removeFirst(): void {
    const { heap } = this;
    if (this.first !== heap[0]) return void this.inOrder.shift();
    const last = heap.pop()!;
    let at = 0;
    for (let child = 1; child < heap.length; at = child, child = 2 * at + 1) {
      if (child + 1 < heap.length && heap[child + 1]!.rank < heap[child]!.rank) child++;
      if (last.rank < heap[child]!.rank) break;
      heap[at] = heap[child]!;
    }
    if (heap.length > 0) heap[at] = last;
  }

  list(): Entry[] {
    const listed = Array.from({ length: this.inOrder.length }, (_, index) => this.inOrder.at(index)!);
    return listed.concat(this.heap).sort((a, b) => a.rank - b.rank);
  }
}

/** The messages of a queue that are ready for delivery. */
export class Backlog {
  length = 0;
  bytes = 0;
  /** The highest lane is first. No lane is empty. */
  private readonly lanes: Lane[] = [];
  /** How many entries have left the lanes of the priorities. */
  private served = 0;

  /**
   * @param fair Gives every third delivery to the older head of two priorities, so that the lower priority cannot
   * starve.
   */
  constructor(private readonly fair: boolean) {}

  get first(): Entry | undefined {
    return this.nextLane?.first;
  }

  private get nextLane(): Lane | undefined {
    const [high, low] = this.lanes;
    if (!this.fair || !high || !low || high.level === RETURNS || this.served % 3 !== 2) return high;
    return low.first!.rank < high.first!.rank ? low : high;
  }

  add(entry: Entry): void {
    let lane = this.lanes.find(({ level }) => level === entry.lane);
    if (!lane) {
      lane = new Lane(entry.lane);
      this.lanes.push(lane);
      this.lanes.sort((a, b) => b.level - a.level);
    }
    lane.add(entry);
    this.length++;
    this.bytes += entry.message.body.length;
  }

  shift(): Entry | undefined {
    const lane = this.nextLane;
    if (!lane) return undefined;
    const entry = lane.first!;
    lane.removeFirst();
    if (!lane.first) this.lanes.splice(this.lanes.indexOf(lane), 1);
    if (lane.level !== RETURNS) this.served++;
    this.length--;
    this.bytes -= entry.message.body.length;
    return entry;
  }

  /** Returns the entries in the order of delivery. */
  list(): Entry[] {
    const entries = this.lanes.flatMap((lane) => lane.list());
    if (!this.fair) return entries;
    const rehearsal = new Backlog(true);
    rehearsal.served = this.served;
    for (const entry of entries) rehearsal.add(entry);
    return entries.map(() => rehearsal.shift()!);
  }
}
