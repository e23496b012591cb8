/** A wait is worth naming after this long. */
const LONG = 10_000;
/** A route that has had no transaction for this long is not working. */
const STALLED = 30_000;

export interface LongWait {
  reason: string;
  /** Whether health is down because of this wait. */
  stalled: boolean;
}

interface Wait {
  /** Completes "… for 12 s." */
  what: string;
  since: number;
  stalls: () => boolean;
}

/** Knows what is waiting for the database, so that health can name a wait that is long. */
export class LongWaits {
  /** In the order of their beginnings. */
  private readonly waits = new Set<Wait>();

  /** Returns the function that ends the wait. `stalls` says whether a whole route stands still because of it. */
  begin(what: string, stalls = (): boolean => false): () => void {
    const wait = { what, since: performance.now(), stalls };
    this.waits.add(wait);
    return () => void this.waits.delete(wait);
  }

  async during<T>(what: string, work: Promise<T>, stalls?: () => boolean): Promise<T> {
    const end = this.begin(what, stalls);
    try {
      return await work;
    } finally {
      end();
    }
  }

  get worst(): LongWait | undefined {
    const now = performance.now();
    const long = [...this.waits].filter(({ since }) => now - since >= LONG);
    const stalled = long.find(({ since, stalls }) => now - since >= STALLED && stalls());
    const named = new Map<string, Wait>();
    for (const wait of stalled ? [stalled, ...long] : long)
      if (!named.has(wait.what)) named.set(wait.what, wait);
    const sentences = Array.from(
      named.values(),
      ({ what, since }) => `${what} for ${Math.round((now - since) / 1000)} s.`,
    );
    return long.length === 0
      ? undefined
      : { reason: sentences.slice(0, 3).join(' '), stalled: stalled !== undefined };
  }
}
