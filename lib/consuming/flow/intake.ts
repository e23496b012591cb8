import { PriorityFifo } from '../../common/priority-fifo.js';
import { originOf } from '../../pipeline/origin.js';
import type { PriorityLevel } from '../../rabbitmq/priorities.js';
import type { ReturnHistory } from '../consumer/return-history.js';
import type { Arrival, ReturnPolicy } from '../consumer/return-policy.js';
import type { ConsumerSession } from '../consumer/session.js';
import type { TrackedDelivery } from '../delivery/delivery.js';
import type { Dispatcher } from '../delivery/dispatcher.js';
import type { Settler } from '../delivery/settler.js';
import type { FlowControl } from './flow-control.js';
import { poisoned, type Isolation } from './isolation.js';

// Taken at load, so that a test's fake timers do not hold deliveries up.
const nextTick = process.nextTick.bind(process);
const RESOLVED = Promise.resolve();

export interface IntakeParts {
  flow: FlowControl;
  dispatcher: Dispatcher;
  settler: Settler;
  policy: ReturnPolicy;
  history: ReturnHistory;
  isolation: Isolation;
}

/** Holds the deliveries of one session as they came, and starts each when there is room for it. */
export class Intake {
  private readonly waiting = new PriorityFifo<TrackedDelivery>();
  private readonly renewals = new Set<Promise<void>>();
  private lastSuspect: TrackedDelivery | undefined;
  /** The suspect that waits to have the process to itself. */
  private isolating: TrackedDelivery | undefined;
  /** It is starting a delivery, or waits for something that calls `resume`. */
  private busy = false;
  private stopListening: () => void;

  constructor(
    private readonly session: ConsumerSession,
    private readonly parts: IntakeParts,
    /** Undefined if deliveries are to start in the order they came. */
    private readonly levelOf: PriorityLevel | undefined,
  ) {
    this.stopListening = parts.flow.on('change', this.onRoom);
  }

  offer(delivery: TrackedDelivery): void {
    if (!this.session.live) return this.giveBack(delivery);
    if (!delivery.received.redelivered) return this.enqueue(delivery);
    const { policy, history } = this.parts;
    const { received } = delivery;
    const returns = policy.returnsOf(received);
    const seen = history.recall(received, returns);
    const hasOwnKey = originOf(received, this.session.queue).routingKey === received.routingKey;
    const admission = policy.onArrival({ returns, ...seen, hasOwnKey, earlierSuspect: this.earlierSuspect });
    if (admission === 'renew') return this.renew(delivery);
    delivery.suspect = admission !== 'run';
    delivery.onTrial = admission === 'try';
    if (delivery.suspect) this.lastSuspect = delivery;
    if (admission === 'park') delivery.refusal = poisoned(Math.max(returns, seen.blame));
    this.enqueue(delivery);
  }

  /** To be called when the session has retired. */
  close(): void {
    this.stopListening();
    if (this.isolating) this.giveBack(this.isolating);
    for (const delivery of this.waiting.drain()) this.giveBack(delivery);
  }

  private readonly onRoom = (): void => {
    if (!this.busy && this.waiting.length > 0) this.resumeAfterMicrotasks();
  };

  /** Listeners are called in their order, so the first partition would get every free place. */
  private goToEndOfLine(): void {
    this.stopListening();
    this.stopListening = this.parts.flow.on('change', this.onRoom);
  }

  private get earlierSuspect(): Arrival['earlierSuspect'] {
    if (!this.lastSuspect) return undefined;
    return this.lastSuspect.state === 'done' ? 'settled' : 'unsettled';
  }

  private enqueue(delivery: TrackedDelivery): void {
    this.waiting.push(delivery, this.levelOf?.(delivery.received.properties.priority) ?? 0);
    if (!this.busy) this.resume();
  }

  private readonly resume = (): void => {
    const { flow } = this.parts;
    this.busy = true;
    while (this.waiting.length > 0 && flow.hasRoomFor(this.session)) {
      if (this.waiting.first!.suspect) return void this.isolateNext().then(this.resume);
      const running = this.start(this.waiting.shift()!);
      if (this.session.consumed !== this.session.queue && this.session.live && !flow.hasRoomFor(this.session))
        this.goToEndOfLine();
      // This delivery's handler may start only after a few promises. If several such deliveries began together,
      // their handlers would block the event loop without a break.
      if (running) return this.resumeAfterMicrotasks();
    }
    this.busy = false;
  };

  private resumeAfterMicrotasks(): void {
    this.busy = true;
    void RESOLVED.then(this.resumeAtNextTick);
  }

  private readonly resumeAtNextTick = (): void => nextTick(this.resume);

  private start(delivery: TrackedDelivery): void | Promise<void> {
    const running = this.parts.dispatcher.run(delivery);
    if (running && this.session.live) this.parts.flow.track(delivery, running);
    return running;
  }

  private isolateNext(): Promise<void> {
    const suspect = this.waiting.shift()!;
    const start = (): void | Promise<void> => {
      this.isolating = undefined;
      return this.start(suspect);
    };
    this.isolating = suspect;
    return this.parts.isolation.run(suspect, this.renewals, start);
  }

  private renew(delivery: TrackedDelivery): void {
    const renewal = this.parts.settler.renew(delivery).then((renewed) => {
      this.renewals.delete(renewal);
      if (renewed) return;
      if (!this.session.live) this.giveBack(delivery);
      // Parking needs no place, and the broker drops the message if it comes back while it waits for one.
      else if (delivery.refusal) void this.start(delivery);
      else this.enqueue(delivery);
    });
    this.renewals.add(renewal);
  }

  private giveBack(delivery: TrackedDelivery): void {
    delivery.withdraw();
    this.parts.settler.settle(delivery);
  }
}
