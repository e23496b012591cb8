import type { Entry } from './backlog.js';
import { deadLetterOf, wouldCycle, type DeathReason, type StoredMessage } from './message.js';
import type { Queue } from './queue.js';
import type { VirtualHost } from './virtual-host.js';

/** RabbitMQ's `dead_letter_worker_publisher_confirm_timeout`. */
const RETRY_UNROUTED = 180_000;
/** RabbitMQ waits as long to offer a letter to a full queue again. Here a test need not move the clock that far. */
const RETRY_REFUSED = 1000;
/** RabbitMQ's `dead_letter_worker_consumer_prefetch`. While this many letters are kept, no later one is offered. */
const MOST_OFFERED = 32;

interface Letter {
  readonly message: StoredMessage;
  readonly takenBy: Set<Queue>;
}

/** Sends one queue's dead letters on. With at-least-once dead-lettering, keeps the letters that no queue took. */
export class DeadLetters {
  keptBytes = 0;
  private kept: Letter[] = [];
  private retryAt = Infinity;

  constructor(
    private readonly host: VirtualHost,
    private readonly source: Queue,
  ) {}

  get keptCount(): number {
    return this.kept.length;
  }

  send({ message, failures }: Pick<Entry, 'message' | 'failures'>, reason: DeathReason): void {
    const { host, source } = this;
    const { deadLetterExchange: exchange, deadLetterKey: routingKey } = source.rules;
    if (exchange === undefined) return;
    const death = { queue: source.name, reason, time: host.scheduler.now(), failures, exchange, routingKey };
    this.offer({ message: deadLetterOf(message, death, host.settings.release), takenBy: new Set() });
  }

  /** Removes the kept letters, and returns them. */
  clear(): Letter[] {
    const { kept } = this;
    this.kept = [];
    this.keptBytes = 0;
    this.retryAt = Infinity;
    this.host.scheduler.at(this.retryAt, this.retry);
    return kept;
  }

  private readonly retry = (): void => {
    for (const letter of this.clear()) this.offer(letter);
  };

  private offer(letter: Letter): void {
    const { message, takenBy } = letter;
    const { scheduler } = this.host;
    if (this.kept.length >= MOST_OFFERED) return this.keep(letter);
    const targets = this.host.route(message).filter((queue) => !wouldCycle(message, queue.name));
    for (const queue of targets) if (!takenBy.has(queue) && queue.enqueue(message)) takenBy.add(queue);
    const done = targets.length > 0 && targets.every((queue) => takenBy.has(queue));
    if (done || !this.source.rules.atLeastOnce) return;
    this.keep(letter);
    this.retryAt = Math.min(
      this.retryAt,
      scheduler.now() + (targets.length > 0 ? RETRY_REFUSED : RETRY_UNROUTED),
    );
    scheduler.at(this.retryAt, this.retry);
  }

  private keep(letter: Letter): void {
    this.kept.push(letter);
    this.keptBytes += letter.message.body.length;
  }
}
