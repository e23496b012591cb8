import { emptyScope } from '../common/async-scope.js';
import type { Log } from '../common/log.js';
import { quote, withoutNumbers } from '../common/text.js';
import { describeMessage, type NamedMessage } from './describe-message.js';
import { LoggableError } from './loggable-error.js';

const PERIOD = 60_000;
/** How many lines of each kind one failure gets in a period. */
const MOST_LINES = 5;
const MOST_FAILURES = 200;

interface FailedMessage extends NamedMessage {
  correlationId: string | undefined;
  attempt: number;
}

/** What became of a message that failed, as the summary of a period counts it. */
export type Fate = 'retried' | 'parked' | 'requeued' | 'rejected' | 'dropped' | 'answered' | 'expired';

/** The errors of one queue that come from one place in the code, in this period. */
interface Failure {
  queue: string;
  latest: LoggableError;
  /** The wordings that have had their stack logged. */
  wordings: Set<string>;
  counts: Map<Fate | 'failed', number>;
  /** How many lines have said what became of a message. */
  fatesLogged: number;
  /** Whether it has outrun its lines, and so needs a summary. */
  abridged: boolean;
}

/** Logs the failures of deliveries. A storm of one failure gets a few lines, and then a count each minute. */
export class FailureLog {
  private readonly failures = new Map<string, Failure>();
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly log: Log) {}

  /** Says where and why an attempt has failed. `handler` is undefined if the message has none. */
  failed(message: FailedMessage, thrown: unknown, handler: string | undefined): void {
    const error = new LoggableError(thrown);
    const { failure, count } = this.count('failed', message, error);
    // Ids and amounts do not make it another failure.
    const wording = `${handler} ${withoutNumbers(error.reason)}`;
    if (failure.wordings.has(wording) || failure.wordings.size >= MOST_LINES) {
      failure.abridged ||= count - failure.fatesLogged > MOST_LINES;
      return;
    }
    failure.wordings.add(wording);
    const where = handler === undefined ? '' : ` in ${handler}`;
    this.log.error(`${subject(message)} failed${where}. ${attempt(message, error)}`, error.stack());
  }

  /** Says what becomes of the message. `what` continues a sentence that begins with its name. */
  settled(message: FailedMessage, thrown: unknown, fate: Fate, what: string): void {
    const error = new LoggableError(thrown);
    const { failure, count } = this.count(fate, message, error);
    if (count > MOST_LINES) {
      failure.abridged = true;
      return;
    }
    failure.fatesLogged++;
    const why = thrown === undefined ? '' : ` ${attempt(message, error)}`;
    this.log[fate === 'parked' ? 'error' : 'warn'](`${subject(message)} ${what}.${why}`);
  }

  /** Ends the period, with a line for each failure that was not logged in full. */
  flush(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
    for (const { queue, latest, counts, abridged } of this.failures.values()) {
      if (!abridged) continue;
      const totals = Array.from(counts, ([what, count]) => `${count} ${what}`).join(', ');
      this.log.error(
        `One failure recurred on ${quote(queue)} too often to log each time. In the last minute: ${totals}. The latest: ${latest.name}: ${latest.reason}`,
      );
    }
    this.failures.clear();
  }

  private count(
    what: Fate | 'failed',
    { queue }: FailedMessage,
    error: LoggableError,
  ): { failure: Failure; count: number } {
    // The summary belongs to no delivery, so it must not be logged with the context of this one.
    this.timer ??= emptyScope().runInAsyncScope(() => setTimeout(() => this.flush(), PERIOD).unref());
    const place = `${queue}\n${error.name}\n${error.origin}`;
    const key = this.failures.has(place) || this.failures.size < MOST_FAILURES ? place : queue;
    const failure = this.failures.get(key) ?? newFailure(queue, error);
    const count = (failure.counts.get(what) ?? 0) + 1;
    failure.counts.set(what, count);
    failure.latest = error;
    this.failures.set(key, failure);
    return { failure, count };
  }
}

function newFailure(queue: string, latest: LoggableError): Failure {
  return { queue, latest, wordings: new Set(), counts: new Map(), fatesLogged: 0, abridged: false };
}

function subject(message: FailedMessage): string {
  const { correlationId } = message;
  const id = typeof correlationId === 'string' ? ` (correlation id ${quote(correlationId)})` : '';
  return `${describeMessage(message)}${id}`;
}

function attempt(message: FailedMessage, { name, reason }: LoggableError): string {
  return `Attempt ${message.attempt}: ${name}: ${reason}`;
}
