import { Observable, Subject, Subscriber, type Observer, type Operator, type Subscription } from 'rxjs';
import { callSafely } from '../common/emitter.js';
import type { Message } from '../pipeline/message.js';
import type { ConnectionEvent } from '../pool/reconnecting-connection.js';

/** What happens to a subscription. */
export type SubscriptionEvent = { queue: string } & (
  | { type: 'subscribed' | 'circuitClosed' | 'quit' }
  /** Without an `error` it was paused or stopped on purpose. */
  | { type: 'cancelled'; error?: Error }
  | { type: 'subscribeFailed'; error: Error }
  | { type: 'circuitOpened'; error: unknown }
);

/** What happens to a message. */
export type MessageEvent =
  /** `settled` follows every delivery that the broker was given an answer for; `message.status` says which. */
  | { type: 'published' | 'settled'; message: Message }
  | { type: 'returned'; exchange: string; routingKey: string; messageId: string | undefined }
  | { type: 'retried'; message: Message; error: unknown; delay: number }
  | { type: 'parked'; message: Message; error: unknown; errorQueue: string };

/** Everything that `broker.events$` emits. */
export type BrokerEvent =
  | ConnectionEvent
  | SubscriptionEvent
  | MessageEvent
  | { type: 'topologyFailed'; error: Error }
  | { type: 'closed' };

/** Hands each event to the log, and to whoever listens. */
export class Events {
  private readonly subject = new Subject<BrokerEvent>();
  readonly stream: Observable<BrokerEvent> = new Guarded((subscriber) => this.subject.subscribe(subscriber));

  constructor(private readonly log: (event: BrokerEvent) => void) {}

  /** Events that are frequent and never logged are built only if this is true. */
  get observed(): boolean {
    return this.subject.observed;
  }

  readonly emit = (event: BrokerEvent): void => {
    this.log(event);
    this.subject.next(event);
    if (event.type === 'closed') this.subject.complete();
  };
}

/** RxJS throws a listener's error again from a timer, which ends the process. Here it becomes a warning. */
class Guarded<T> extends Observable<T> {
  override lift<R>(operator?: Operator<T, R>): Observable<R> {
    return Object.assign(new Guarded<R>(), { source: this, operator });
  }

  override subscribe(
    first?: Partial<Observer<T>> | ((value: T) => void) | null,
    error?: ((error: unknown) => void) | null,
    complete?: (() => void) | null,
  ): Subscription {
    if (first instanceof Subscriber) return super.subscribe(first);
    const observer = first && typeof first === 'object' ? first : { next: first, error, complete };
    return super.subscribe({
      next: (value) => callSafely(() => observer.next?.(value)),
      complete: () => callSafely(() => observer.complete?.()),
      error: (thrown: unknown) =>
        callSafely(() => {
          if (!observer.error) throw thrown;
          observer.error(thrown);
        }),
    });
  }
}
