import { clearTimeout, setTimeout } from 'node:timers';

/** Something that waits, until a deadline or a signal at the latest. */
export abstract class Watched {
  deadline = 0;
  earlier: Watched | undefined = undefined;
  later: Watched | undefined = undefined;
  line: Line | undefined = undefined;
  watchedSignal: AbortSignal | undefined = undefined;

  abstract expire(): void;
  abstract abort(reason: unknown): void;

  /** The broker has been shut down, so no deadline will come. */
  cutShort(): void {
    this.expire();
  }
}

/** Waits of one length expire in the order they began, so a list and one timer serve them all. */
interface Line {
  first: Watched | undefined;
  last: Watched | undefined;
  timer: NodeJS.Timeout;
}

/** Deadlines and abort signals for many waits at once, with no timer or listener for each. */
export class Watchdog {
  private readonly lines = new Map<number, Line>();
  private readonly signals = new Map<AbortSignal, { entries: Set<Watched>; listener: () => void }>();
  private closed = false;

  watch(entry: Watched, timeout: number, signal: AbortSignal | undefined): void {
    if (this.closed) return entry.cutShort();
    if (signal) this.watchSignal(entry, signal);
    if (timeout === Infinity) return;
    let line = this.lines.get(timeout);
    if (!line) {
      line = { first: undefined, last: undefined, timer: setTimeout(() => this.sweep(timeout), timeout) };
      this.lines.set(timeout, line);
    }
    entry.deadline = performance.now() + timeout;
    entry.line = line;
    entry.earlier = line.last;
    if (line.last) line.last.later = entry;
    else line.first = entry;
    line.last = entry;
  }

  release(entry: Watched): void {
    if (entry.watchedSignal) this.releaseSignal(entry, entry.watchedSignal);
    const { line, earlier, later } = entry;
    if (!line) return;
    if (earlier) earlier.later = later;
    else line.first = later;
    if (later) later.earlier = earlier;
    else line.last = earlier;
    entry.line = entry.earlier = entry.later = undefined;
  }

  close(): void {
    this.closed = true;
    for (const line of this.lines.values()) {
      clearTimeout(line.timer);
      for (let entry = line.first; entry; entry = line.first) {
        this.release(entry);
        entry.cutShort();
      }
    }
    this.lines.clear();
  }

  private sweep(timeout: number): void {
    const line = this.lines.get(timeout)!;
    const now = performance.now();
    for (let entry = line.first; entry && entry.deadline <= now; entry = line.first) {
      this.release(entry);
      entry.expire();
    }
    if (line.first) line.timer = setTimeout(() => this.sweep(timeout), line.first.deadline - now);
    else this.lines.delete(timeout);
  }

  private watchSignal(entry: Watched, signal: AbortSignal): void {
    let watch = this.signals.get(signal);
    if (!watch) {
      const entries = new Set<Watched>();
      const listener = (): void => {
        for (const each of [...entries]) {
          this.release(each);
          each.abort(signal.reason);
        }
      };
      signal.addEventListener('abort', listener);
      watch = { entries, listener };
      this.signals.set(signal, watch);
    }
    watch.entries.add(entry);
    entry.watchedSignal = signal;
  }

  private releaseSignal(entry: Watched, signal: AbortSignal): void {
    const { entries, listener } = this.signals.get(signal)!;
    entry.watchedSignal = undefined;
    entries.delete(entry);
    if (entries.size > 0) return;
    signal.removeEventListener('abort', listener);
    this.signals.delete(signal);
  }
}
