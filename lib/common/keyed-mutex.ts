import { Fifo } from './fifo.js';
import { deferred } from './waiting.js';

/** A place in the line of one key. */
export interface Turn {
  /** Resolves when the turn has come, or has been released before that. Undefined if no one is ahead. */
  readonly ready: Promise<void> | undefined;
  /** Leaves the line, whether or not the turn has come. It may be called again. */
  readonly release: () => void;
}

interface Entry {
  released: boolean;
  wake: (() => void) | undefined;
}

/** Gives turns in the order they were taken, one at a time for each key. It holds nothing for a key that is free. */
export class KeyedMutex<Key = string> {
  private readonly lines = new Map<Key, Fifo<Entry>>();

  isLocked(key: Key): boolean {
    return this.lines.size > 0 && this.lines.has(key);
  }

  take(key: Key): Turn {
    const line = this.lines.get(key) ?? new Fifo<Entry>();
    const wait = line.length > 0 ? deferred() : undefined;
    const entry: Entry = { released: false, wake: wait?.resolve };
    line.push(entry);
    this.lines.set(key, line);
    return { ready: wait?.promise, release: () => this.release(key, line, entry) };
  }

  /** Runs `work` when its turn has come, and keeps the turn until it has ended. */
  async run<T>(key: Key, work: () => T | Promise<T>): Promise<T> {
    const turn = this.take(key);
    try {
      if (turn.ready) await turn.ready;
      return await work();
    } finally {
      turn.release();
    }
  }

  private release(key: Key, line: Fifo<Entry>, entry: Entry): void {
    if (entry.released) return;
    entry.released = true;
    entry.wake?.();
    while (line.at(0)?.released) line.shift();
    if (line.length === 0) this.lines.delete(key);
    else line.at(0)!.wake?.();
  }
}
