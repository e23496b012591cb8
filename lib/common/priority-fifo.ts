import { Fifo } from './fifo.js';

/** Gives out items by their level, highest first, and within a level in the order they came. */
export class PriorityFifo<T> {
  length = 0;
  /** Indexed by level. */
  private readonly lines: (Fifo<T> | undefined)[] = [];
  /** No line above this level has an item. */
  private highest = 0;

  get first(): T | undefined {
    return this.highestLine()?.at(0);
  }

  /** `level` is a small whole number. */
  push(item: T, level: number): void {
    (this.lines[level] ??= new Fifo()).push(item);
    this.highest = this.length === 0 ? level : Math.max(this.highest, level);
    this.length++;
  }

  shift(): T | undefined {
    const line = this.highestLine();
    if (line) this.length--;
    return line?.shift();
  }

  /** Empties the list and returns what it held. */
  drain(): T[] {
    this.length = 0;
    return this.lines.toReversed().flatMap((line) => line?.drain() ?? []);
  }

  private highestLine(): Fifo<T> | undefined {
    if (this.length === 0) return undefined;
    while (!this.lines[this.highest]?.length) this.highest--;
    return this.lines[this.highest];
  }
}
