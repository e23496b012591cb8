import { closeSync, openSync, readSync } from 'node:fs';

/** Follows the file that all workers append to. A line is there as soon as it is written, even if its writer is killed. */
export class Journal {
  called = new Set();
  confirmed = new Set();
  /** By id: `{ outcome, code }`. */
  rejected = new Map();
  /** Those that a queue has refused at least once. */
  nacked = new Set();
  /** By id: how often. */
  handled = new Map();
  /** By worker: `up` or `down`. */
  health = new Map();
  longestCall = 0;
  /** From a publish to the end of its message's first good run. */
  longestJourney = 0;
  newestHandled = -1;
  #file;
  #rest = '';

  constructor(path) {
    this.#file = openSync(path, 'w+');
  }

  /** Takes in what has been written since the last call. */
  read() {
    const buffer = Buffer.allocUnsafe(65_536);
    for (let size; (size = readSync(this.#file, buffer)) > 0;) {
      const lines = (this.#rest + buffer.toString('latin1', 0, size)).split('\n');
      this.#rest = lines.pop();
      for (const line of lines) this.#take(...line.split(' '));
    }
    return this;
  }

  close() {
    closeSync(this.#file);
  }

  #take(kind, subject, detail, outcome, code) {
    const id = Number(subject);
    if (kind === 'health') this.health.set(subject, detail);
    if (kind === 'called') this.called.add(id);
    if (kind === 'nacked') this.nacked.add(id);
    if (kind === 'confirmed') this.confirmed.add(id);
    if (kind === 'rejected') this.rejected.set(id, { outcome, code });
    if (kind === 'confirmed' || kind === 'rejected')
      this.longestCall = Math.max(this.longestCall, Number(detail));
    if (kind === 'handled') {
      if (!this.handled.has(id)) this.longestJourney = Math.max(this.longestJourney, Number(detail));
      this.handled.set(id, (this.handled.get(id) ?? 0) + 1);
      this.newestHandled = Math.max(this.newestHandled, id);
    }
  }
}
