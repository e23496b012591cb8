import type { Channel } from '../../client/channel.js';

/** What the broker is told about a delivery. */
export type Answer = 'ack' | 'requeue' | 'dead-letter' | 'give-back';

/** The answers of one consumer: those that it keeps back, and how many the queue may not have got yet. */
export class Answers {
  /** The tags of deliveries that are to go back to the queue. */
  private readonly returning: number[] = [];
  /** The tags of deliveries that are done, while their acks are kept back. */
  private withheld: number[] | undefined;
  private received = 0;

  constructor(private readonly channel: Channel) {}

  get withholding(): boolean {
    return this.withheld !== undefined;
  }

  /** How many commands have been sent since `markReceived`. */
  get underWay(): number {
    return this.channel.flushAnswers() - this.received;
  }

  markReceived(): void {
    this.received = this.channel.flushAnswers();
  }

  // On RabbitMQ 4.3 a reject counts towards a delivery limit, as a failure should, and a nack does not.
  add(tag: number, answer: Answer): void {
    if (answer === 'give-back') this.returning.push(tag);
    else if (answer !== 'ack') this.channel.reject(tag, { requeue: answer === 'requeue' });
    else if (this.withheld) this.withheld.push(tag);
    else this.channel.ack(tag);
  }

  /** Without acks the broker sends no more than the prefetch, and no cancel is needed for that. */
  withholdAcks(): void {
    this.withheld ??= [];
  }

  releaseAcks(): void {
    for (const tag of this.withheld ?? []) this.channel.ack(tag);
    this.withheld = undefined;
  }

  /** If nothing else is unsettled they go back in one command, which keeps their order. */
  nackReturning(nothingElseUnsettled: boolean): void {
    const tags = this.returning.splice(0).sort((a, b) => a - b);
    if (tags.length === 0) return;
    if (nothingElseUnsettled) this.channel.nack(tags.at(-1)!, { multiple: true });
    else for (const tag of tags) this.channel.nack(tag);
  }
}
