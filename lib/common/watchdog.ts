import { clearTimeout, setTimeout } from 'node:timers';
import { LinkedList, type Linked } from './linked-list.js';

/** Something that waits, until a deadline or a signal at the latest. */
export abstract class Watched implements Linked<Watched> {
  deadline = 0;
  earlier: Watched | undefined = undefined;
  later: Watched | undefined = undefined;
  list: LinkedList<Watched> | undefined = undefined;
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
  entries: LinkedList<Watched>;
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
      line = { entries: new LinkedList(), timer: setTimeout(() => this.sweep(timeout), timeout) };
      this.lines.set(timeout, line);
    }
    entry.deadline = performance.now() + timeout;
    line.entries.add(entry);
  }

  release(entry: Watched): void {
    if (entry.watchedSignal) this.releaseSignal(entry, entry.watchedSignal);
    entry.list?.delete(entry);
  }

  close(): void {
    this.closed = true;
    for (const { entries, timer } of this.lines.values()) {
      clearTimeout(timer);
      for (let entry = entries.first; entry; entry = entries.first) {
        this.release(entry);
        entry.cutShort();
      }
    }
    this.lines.clear();
  }

  private sweep(timeout: number): void {
    const line = this.lines.get(timeout)!;
    const { entries } = line;
    const now = performance.now();
    for (let entry = entries.first; entry && entry.deadline <= now; entry = entries.first) {
      this.release(entry);
      entry.expire();
    }
    if (entries.first) line.timer = setTimeout(() => this.sweep(timeout), entries.first.deadline - now);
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
