import { createInterface } from 'node:readline';
import type { Readable, Writable } from 'node:stream';
import { printable } from '../common/text.js';
import { ignore } from '../common/thrown.js';
import { deferred } from '../common/waiting.js';

type Tty = { isTTY?: boolean; columns?: number };

export interface Streams {
  stdin: Readable & Tty;
  stdout: Writable & Tty;
  stderr: Writable & Tty;
}

const REDRAW_AFTER = 100;
/** With no terminal to redraw on, progress takes a line for this many messages. */
const MESSAGES_PER_LINE = 1000;

/**
 * Does all of the command line's input and output. Every line passes `printable` here, so no message can steer the
 * terminal.
 */
export class Terminal {
  /** The signal that asked the process to stop. */
  interruption: NodeJS.Signals | undefined;
  /** Why standard output takes no more. `EPIPE` means only that its reader has seen enough. */
  outputError: NodeJS.ErrnoException | undefined;
  private readonly stopping = new AbortController();
  private drawnAt = -Infinity;
  private drawn = false;

  constructor(private readonly streams: Streams) {
    streams.stdout.on('error', (error) => this.outputFailed(error));
    streams.stderr.on('error', ignore);
  }

  /** Aborts when there is no point in going on. */
  get signal(): AbortSignal {
    return this.stopping.signal;
  }

  get input(): Streams['stdin'] {
    return this.streams.stdin;
  }

  /** How long a line of a table may be. */
  get width(): number {
    return this.streams.stdout.columns || 160;
  }

  interrupt(signal: NodeJS.Signals): void {
    this.interruption ??= signal;
    this.stopping.abort(new Error(`Interrupted by ${signal}`));
  }

  /** Settles as `work` does, or rejects as soon as `signal` aborts. */
  async unlessStopped<T>(work: Promise<T>): Promise<T> {
    const { signal } = this;
    const stopped = deferred<never>();
    const stop = (): void => stopped.reject(signal.reason);
    if (signal.aborted) stop();
    signal.addEventListener('abort', stop);
    try {
      return await Promise.race([work, stopped.promise]);
    } finally {
      signal.removeEventListener('abort', stop);
    }
  }

  /** Writes results, and waits for a slow reader, so that output does not pile up in memory. */
  async print(lines: readonly string[]): Promise<void> {
    this.eraseProgress();
    const text = lines.map((line) => `${printable(line)}\n`).join('');
    const written = deferred();
    this.streams.stdout.write(text, (error) => (error ? this.outputFailed(error) : written.resolve()));
    await this.unlessStopped(written.promise);
  }

  /** Writes a line that is not a result. The line may quote an argument that is a URL, so credentials are cut out. */
  note(text: string): void {
    this.eraseProgress();
    const lines = text.replace(/:\/\/.*@/g, '://').split('\n');
    this.streams.stderr.write(lines.map((line) => `${printable(line)}\n`).join(''));
  }

  /** Shows how many messages have been read. `outcome` says what has become of those messages so far. */
  progress(done: number, total: number, outcome = ''): void {
    const { stderr } = this.streams;
    const line = `Read ${done} of ${Math.max(done, total)} messages${outcome}`;
    if (!stderr.isTTY) return done % MESSAGES_PER_LINE === 0 ? this.note(line) : undefined;
    if (performance.now() - this.drawnAt < REDRAW_AFTER) return;
    this.drawnAt = performance.now();
    this.drawn = true;
    stderr.write(`\r${line}`);
  }

  /** Whether someone is there to see a question and answer it. */
  get interactive(): boolean {
    return Boolean(this.streams.stdin.isTTY && this.streams.stderr.isTTY);
  }

  async confirm(question: string): Promise<boolean> {
    this.eraseProgress();
    this.streams.stderr.write(`${printable(question)} [y/N] `);
    const lines = createInterface({ input: this.streams.stdin });
    try {
      const answer = await this.unlessStopped(lines[Symbol.asyncIterator]().next());
      return !answer.done && /^y(es)?$/i.test(answer.value.trim());
    } finally {
      lines.close();
    }
  }

  private outputFailed(error: Error): void {
    this.outputError ??= error;
    this.stopping.abort(error);
  }

  private eraseProgress(): void {
    if (this.drawn) this.streams.stderr.write('\r\x1b[K');
    this.drawn = false;
  }
}
