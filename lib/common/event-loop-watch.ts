import { performance } from 'node:perf_hooks';
import { clearInterval, setImmediate, setInterval } from 'node:timers';
import { Emitter } from './emitter.js';
import { Fifo } from './fifo.js';

/** How long work may go on before timers and sockets are served. */
const TIME_SLICE = 20;
const SAMPLE_INTERVAL = 100;
/** No heartbeat is shorter, so no shorter stall is of interest. */
const SHORTEST_STALL = 1000;

interface EventLoopEvents {
  /** Timers may not get to run soon, so what they would send should be sent now. */
  busy: [];
  /** Nothing could run for this many milliseconds. `work` names what has ended last. */
  stalled: [duration: number, work: string | undefined];
}

/** Shares the event loop between an app's handlers and everything else, and notices when it was held. */
export class EventLoopWatch extends Emitter<EventLoopEvents> {
  /** Whether this iteration of the loop has had its share of work. */
  overdue = false;
  private sliceStart: number | undefined;
  private lastBusy = 0;
  private lastSeen = 0;
  private lastWork: string | undefined;
  private sampler: NodeJS.Timeout | undefined;
  private readonly waiting = new Fifo<() => void>();

  start(): void {
    this.lastSeen = performance.now();
    this.sampler ??= setInterval(() => this.sample(), SAMPLE_INTERVAL).unref();
  }

  stop(): void {
    clearInterval(this.sampler);
    this.sampler = undefined;
  }

  /** To be called after each piece of work. */
  checkpoint(work: string): void {
    const now = performance.now();
    this.lastWork = work;
    this.noteGap(now);
    if (this.sliceStart === undefined) this.startSlice(now);
    else this.overdue = now - this.sliceStart > TIME_SLICE;
    if (now - this.lastBusy <= TIME_SLICE) return;
    this.lastBusy = now;
    this.emit('busy');
  }

  /** Calls `resume` in a later iteration. It may be called only while `overdue`. */
  whenFree(resume: () => void): void {
    this.waiting.push(resume);
  }

  private startSlice(now: number): void {
    this.sliceStart = now;
    setImmediate(() => {
      this.sliceStart = undefined;
      this.overdue = false;
      for (const resume of this.waiting.drain()) resume();
    });
  }

  private sample(): void {
    this.noteGap(performance.now());
    this.lastWork = undefined;
  }

  private noteGap(now: number): void {
    const gap = now - this.lastSeen;
    this.lastSeen = now;
    if (this.sampler && gap > SHORTEST_STALL) this.emit('stalled', Math.round(gap), this.lastWork);
  }
}
