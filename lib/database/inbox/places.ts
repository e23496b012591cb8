import { deferred, type Deferred } from '../../common/waiting.js';

/** One route's use of the places. */
interface Share {
  held: number;
  /** In the order they came. */
  waiting: Set<Deferred<boolean>>;
  hasStopped: () => boolean;
}

/**
 * Shares the inbox's transactions among its routes. Their number is bounded, so that a handler that also queries the
 * pool finds a connection. A route whose handlers all block must not stop the others, so up to half of the places
 * are kept for the routes that have none, and a free place goes to the waiting route that has fewest.
 */
export class Places {
  /** In the order in which they were last served. */
  private readonly shares = new Map<string, Share>();
  private taken = 0;

  constructor(private readonly size: number) {}

  /** Makes a route known before its first message. No place is kept for it once it has stopped. */
  register(route: string, hasStopped: () => boolean): void {
    const share = this.shares.get(route) ?? { held: 0, waiting: new Set(), hasStopped };
    share.hasStopped = hasStopped;
    this.shares.set(route, share);
  }

  heldBy(route: string): number {
    return this.shares.get(route)!.held;
  }

  /** Resolves with false if `signal` aborts first. Whoever gets true must `leave`. */
  async enter(route: string, signal: AbortSignal): Promise<boolean> {
    if (signal.aborted) return false;
    const { waiting } = this.shares.get(route)!;
    const place = deferred<boolean>();
    const giveUp = (): void => {
      waiting.delete(place);
      place.resolve(false);
    };
    waiting.add(place);
    signal.addEventListener('abort', giveUp);
    this.handOut();
    const entered = await place.promise;
    signal.removeEventListener('abort', giveUp);
    return entered;
  }

  leave(route: string): void {
    this.shares.get(route)!.held--;
    this.taken--;
    this.handOut();
  }

  private handOut(): void {
    for (;;) {
      const candidates = [...this.shares].filter(
        ([, share]) => share.waiting.size > 0 && this.mayEnter(share),
      );
      const [next] = candidates.sort(([, a], [, b]) => a.held - b.held);
      if (!next) return;
      const [route, share] = next;
      const [place] = share.waiting;
      share.waiting.delete(place!);
      share.held++;
      this.taken++;
      this.shares.delete(route);
      this.shares.set(route, share);
      place!.resolve(true);
    }
  }

  private mayEnter({ held }: Share): boolean {
    const shares = [...this.shares.values()];
    const free = this.size - this.taken;
    // A route that was alone may have taken every place. One that has subscribed since then gets a further place.
    if (held === 0)
      return free > 0 || (free === 0 && this.size > 1 && shares.some((one) => one.held === this.size));
    const idleRoutes = shares.filter((one) => one.held === 0 && !one.hasStopped()).length;
    return free > Math.min(idleRoutes, Math.floor(this.size / 2));
  }
}
