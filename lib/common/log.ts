import { ignore, isPromiseLike } from './thrown.js';

/** Where the library logs. Nest's `LoggerService` and `console` both fit. */
export interface AmqpLogger {
  log(message: string): unknown;
  warn(message: string): unknown;
  /** For a handler's failure it gets a second argument, as Nest's loggers expect: the stack, with those of its causes. */
  error(message: string): unknown;
}

/** Trouble that lasts is mentioned this often. */
const REMIND_AFTER = 60_000;
const MOST_SUBJECTS = 1000;

/** The broker's logger. It never throws, and stays quiet about what it has just mentioned. */
export class Log implements AmqpLogger {
  private readonly mentioned = new Map<string, number>();
  private readonly warned = new Set<string>();

  constructor(private readonly logger: AmqpLogger | false) {}

  log(line: string): void {
    this.write('log', line);
  }

  warn(line: string): void {
    this.write('warn', line);
  }

  error(line: string, stack?: string): void {
    if (stack === undefined) this.write('error', line);
    else this.write('error', line, stack);
  }

  /** For a mistake in the app, which would be the same every time. */
  warnOnce(subject: string, line: string): void {
    if (this.warned.has(subject) || this.warned.size >= MOST_SUBJECTS) return;
    this.warned.add(subject);
    this.warn(line);
  }

  /** Logs the line, unless one about the same `subject` was logged within the last minute. */
  trouble(subject: string, line: string, level: 'warn' | 'error' = 'error'): void {
    const now = performance.now();
    if (now - (this.mentioned.get(subject) ?? -Infinity) < REMIND_AFTER) return;
    if (this.mentioned.size >= MOST_SUBJECTS) this.mentioned.clear();
    this.mentioned.set(subject, now);
    this.write(level, line);
  }

  /** The trouble is over, so the next of its kind is news again. */
  resolved(subject: string): void {
    this.mentioned.delete(subject);
  }

  private write(level: keyof AmqpLogger, ...args: [line: string, stack?: string]): void {
    try {
      const logger: Record<typeof level, (...given: typeof args) => unknown> | false = this.logger;
      const result = logger && logger[level](...args);
      if (isPromiseLike(result)) result.then(undefined, ignore);
    } catch {
      // There is nowhere left to say so.
    }
  }
}
