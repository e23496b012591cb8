import type { Message } from '../pipeline/message.js';
import { Causes, failureOf } from '../queues/causes.js';
import { readerFor } from '../queues/reader.js';
import type { ResolvedQueue } from '../queues/resolved-queue.js';
import { Scan } from '../queues/scan.js';
import { FIRST_LOOK, MOST_COUNTED, type Search, type SnapshotPart } from './api.js';
import { fingerprintOf, Wanted } from './fingerprint.js';
import { describeParked } from './parked-message.js';
import type { Redaction, Visible } from './redaction.js';
import { matcherFor } from './search.js';
import { shown } from './shown.js';

const FIRST_LOOK_BYTES = 64 * 1024 * 1024;
const MOST_LISTED = 1000;
const LISTED_CHARACTERS = 6_000_000;
/** Once the list is full, a cause that has no examples yet still gets some, out of as many characters again. */
const EXAMPLES_PER_CAUSE = 5;
const PART_EVERY = 250;

export interface SnapshotOptions {
  search: Search;
  /** Whether to read the whole queue, and not only its first part. */
  whole: boolean;
  /** The fingerprints of the only messages to list, wherever they are. */
  only: readonly string[] | undefined;
  redaction: Redaction;
  spendDeliveries: boolean;
  signal: AbortSignal;
}

/**
 * Looks at an error queue once, and sends the messages as they are read. The page keeps the snapshot and the server
 * keeps nothing, so any instance can serve the next request.
 */
export async function sendSnapshot(
  errors: ResolvedQueue,
  { search, whole, only, redaction, spendDeliveries, signal }: SnapshotOptions,
  send: (part: SnapshotPart) => void,
): Promise<void> {
  const wanted = only && new Wanted(only);
  const matches = wanted ? (message: Visible) => wanted.take(message) : matcherFor(search);
  const read = readerFor(errors);
  const scan = await Scan.open(errors, { mayCount: spendDeliveries, signal });
  try {
    const tally = new Tally(scan.total, scan.heldBack);
    let nextPart = 0;
    while (tally.causes.count < MOST_COUNTED && (wanted ? wanted.left > 0 : whole || tally.inFirstLook)) {
      signal.throwIfAborted();
      const delivery = await scan.next();
      if (!delivery) break;
      const message = await read(delivery);
      const visible = redaction.apply(message);
      tally.pass(delivery.body.length);
      if (matches(visible)) tally.add(message, visible);
      if (performance.now() < nextPart) continue;
      send(tally.takePart(false));
      nextPart = performance.now() + PART_EVERY;
    }
    // Before the messages go back, which can take a long quorum queue many seconds.
    send(tally.takePart(true));
  } finally {
    await scan.close();
  }
}

class Tally {
  readonly causes = new Causes();
  private readonly takenAt = new Date().toISOString();
  private read = 0;
  private bytesRead = 0;
  private listedSoFar = 0;
  private characters = 0;
  private counted: SnapshotPart['counted'] = [];
  private listed: SnapshotPart['listed'] = [];

  constructor(
    private readonly total: number,
    private readonly heldBack: number,
  ) {}

  get inFirstLook(): boolean {
    return this.read < FIRST_LOOK && this.bytesRead < FIRST_LOOK_BYTES;
  }

  pass(bytes: number): void {
    this.read++;
    this.bytesRead += bytes;
  }

  add(message: Message, visible: Visible): void {
    const { id: cause, count } = this.causes.add(failureOf(visible));
    const fingerprint = fingerprintOf(visible);
    this.counted.push([cause, fingerprint]);
    const hasRoom = this.listedSoFar < MOST_LISTED && this.characters < LISTED_CHARACTERS;
    const isExample = count <= EXAMPLES_PER_CAUSE && this.characters < 2 * LISTED_CHARACTERS;
    if (!hasRoom && !isExample) return;
    const listed = { fingerprint, cause, ...describeParked(message, visible) };
    this.listed.push(listed);
    this.listedSoFar++;
    this.characters += JSON.stringify(listed).length;
  }

  takePart(done: boolean): SnapshotPart {
    const { takenAt, total, heldBack, read, counted, listed } = this;
    const causes = this.causes
      .list()
      .map((cause) => ({ ...cause, name: shown(cause.name), message: shown(cause.message, 500) }));
    this.counted = [];
    this.listed = [];
    return { takenAt, total, heldBack, read, done, causes, counted, listed };
  }
}
