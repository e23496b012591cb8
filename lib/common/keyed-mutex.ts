import { deferred } from './waiting.js';

/** Lines of work, one for each key. It holds nothing for a key that no one waits on. */
export class KeyedMutex<Key = string> {
  private readonly last = new Map<Key, Promise<void>>();

  /** Resolves when all who now hold a place have let go of it; undefined if there are none. */
  ahead(key: Key): Promise<void> | undefined {
    return this.last.size === 0 ? undefined : this.last.get(key);
  }

  /** Takes the last place in the line, and returns the function that lets go of it. */
  hold(key: Key): () => void {
    const { promise, resolve } = deferred();
    const place = this.ahead(key)?.then(() => promise) ?? promise;
    this.last.set(key, place);
    void place.then(() => this.last.get(key) === place && this.last.delete(key));
    return resolve;
  }

  /** Runs `work` when its turn has come, and keeps the turn until it has ended. */
  async run<T>(key: Key, work: () => T | Promise<T>): Promise<T> {
    const ahead = this.ahead(key);
    const letGo = this.hold(key);
    try {
      if (ahead) await ahead;
      return await work();
    } finally {
      letGo();
    }
  }
}
