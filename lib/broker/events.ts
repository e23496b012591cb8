import {
  Observable,
  Subject,
  Subscriber,
  type Observer,
  type OperatorFunction,
  type Subscription,
} from 'rxjs';
import { callSafely, type EventSink } from '../common/emitter.js';
import type { SubscriptionEvent } from '../consuming/subscription.js';
import type { FailedEvent, MessageEvent } from '../pipeline/message-events.js';
import type { ConnectionEvent } from '../pool/reconnecting-connection.js';

/** Everything that `broker.events$` emits. */
export type BrokerEvent =
  | ConnectionEvent
  | SubscriptionEvent
  | MessageEvent
  | FailedEvent
  | { type: 'topologyFailed'; error: Error }
  | { type: 'closed' };

/** Hands each event to the log, and to whoever listens. */
export class Events implements EventSink<BrokerEvent> {
  private readonly subject = new Subject<BrokerEvent>();
  readonly stream: Observable<BrokerEvent> = new Guarded(this.subject.asObservable());

  private readonly followers = new Set<(event: BrokerEvent) => void>();

  constructor(private readonly log: (event: BrokerEvent) => void) {}

  get observed(): boolean {
    return this.subject.observed;
  }

  /** Listens without making the broker `observed`, so `published` and `settled` may not come. The returned function stops listening. */
  follow(listener: (event: BrokerEvent) => void): () => void {
    this.followers.add(listener);
    return () => void this.followers.delete(listener);
  }

  readonly emit = (event: BrokerEvent): void => {
    this.log(event);
    for (const follower of this.followers) callSafely(follower, event);
    this.subject.next(event);
    if (event.type === 'closed') this.subject.complete();
  };
}

/** RxJS throws a listener's error again from a timer, which ends the process. Here it becomes a warning. */
class Guarded<T> extends Observable<T> {
  constructor(private readonly events: Observable<T>) {
    super((subscriber) => events.subscribe(subscriber));
  }

  override pipe(...operators: OperatorFunction<never, unknown>[]): Observable<never> {
    const piped = operators.reduce(
      (source, operator) => operator(source) as Observable<never>,
      this.events as Observable<never>,
    );
    // An operator such as `publish` returns a subclass, whose own methods must stay.
    return piped.constructor === Observable ? new Guarded(piped) : piped;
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
