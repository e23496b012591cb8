import type { Presence, Sketch } from './announcement.js';

/** An app can begin to use a route at any time. */
const ASK_AGAIN_AFTER = 30_000;
const ANSWER_TIME = 3000;

/** The sketches of other instances. They are large and seldom needed, so they are asked for and not announced. */
export class Sketches {
  private readonly entries = new Map<string, { sketch?: Sketch; askedAt: number }>();

  constructor(private readonly ask: (id: string) => void) {}

  /** Gives what has been answered so far for each of `instances`, and asks for what is missing or old. */
  of(instances: readonly Presence[]): (Sketch | undefined)[] {
    const ids = new Set(instances.map(({ id }) => id));
    for (const id of this.entries.keys()) if (!ids.has(id)) this.entries.delete(id);
    return instances.map(({ id }) => {
      const entry = this.entries.get(id) ?? { askedAt: -Infinity };
      this.entries.set(id, entry);
      if (performance.now() - entry.askedAt > (entry.sketch ? ASK_AGAIN_AFTER : ANSWER_TIME)) {
        entry.askedAt = performance.now();
        this.ask(id);
      }
      return entry.sketch;
    });
  }

  /** A sketch that nobody has asked for is ignored. */
  heard(id: string, sketch: Sketch): void {
    const entry = this.entries.get(id);
    if (entry) entry.sketch = sketch;
  }
}
