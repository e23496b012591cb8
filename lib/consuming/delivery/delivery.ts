import type { AsyncResource } from 'node:async_hooks';
import type { Delivery as Received } from '../../client/delivery.js';
import { emptyScope } from '../../common/async-scope.js';
import type { Turn } from '../../common/keyed-mutex.js';
import type { Linked, LinkedList } from '../../common/linked-list.js';
import type { Message, MessageStatus } from '../../pipeline/message.js';
import { DeliveryOwner, type Outcome, type OutcomeListener } from '../../pipeline/outcome.js';
import { receivedMessage } from '../../pipeline/received-message.js';
import type { ConsumerSession } from '../consumer/session.js';
import { decideOutcome, type Facts } from './decide-outcome.js';
import type { IncomingPipeline } from './incoming-pipeline.js';

/**
 * - `waiting`: its handler has not begun. It may be in its first plugs.
 * - `running`: its handler has begun, and its pipeline has not returned.
 * - `settling`: its outcome is being carried out.
 * - `void`: the broker has taken it back. Its handler may still be running.
 */
export type DeliveryState = 'waiting' | 'running' | 'settling' | 'done' | 'void';

const SHORTEST_LIFETIME = 100;

const FINAL_STATUS: Readonly<Record<Exclude<Outcome, 'void'>, MessageStatus>> = {
  ack: 'ack',
  retry: 'retry',
  park: 'park',
  requeue: 'requeue',
  reject: 'reject',
  skip: 'reject',
  'give-back': 'requeue',
};

/** Owns one delivery from its arrival to its end. */
export class TrackedDelivery extends DeliveryOwner implements Linked<TrackedDelivery> {
  state: DeliveryState = 'waiting';
  facts = noFacts();
  /** The delivery's async context. It starts empty, and gains what its plugs add on the way to the handler. */
  scope: AsyncResource = emptyScope();
  readonly arrivedAt = performance.now();
  /** The most that it had left of its `expiration` as it arrived. */
  lifetime = Infinity;
  /** The delivery has passed the plugs that decode and check it. */
  prepared = false;
  /** The delivery may be what crashed a consumer, so it shares no batch. */
  suspect = false;
  /** The delivery count cannot show whether this message caused the crashes. It is parked only if it was running alone at the last crash. */
  onTrial = false;
  /** Called when the delivery has to wait for an earlier delivery to be settled. */
  onWaitForKey: (() => void) | undefined = undefined;
  /** The delivery's handler has not run, since another inbox transaction is handling the same id. */
  metTwin = false;
  /** Why it is to be parked without running. */
  refusal: Error | undefined = undefined;
  /** Why the delivery is to be parked at `orderBy`: its key has not chosen the partition that it is in. */
  keyRefusal: Error | undefined = undefined;
  /** The delivery's handler, or a plug of `pipeThrough`, threw or ran out of time. */
  handlerThrew = false;
  /** A guard has turned it away. A request then has its answer, and is not kept with its credentials. */
  denied = false;
  /** The message is a request, and its reply has been sent. */
  replied = false;
  /** Whether what its handler publishes inherits its `correlationId`. */
  passesOnCorrelationId = true;
  /** Why it cannot be settled, while that is so. */
  obstacle: string | undefined = undefined;
  /** On a route that keeps turns until a delivery is settled: its `orderBy` key once that is known, and its turn. */
  key: unknown = undefined;
  turn: Turn | undefined = undefined;
  /** The delivery has not passed `orderBy`, so `turn` is its place among the deliveries whose key is unknown. */
  isKeyUnread = false;
  /** What has become of its earlier runs in this process. */
  inPlace: { attempts: number; requeues: number } | undefined = undefined;
  /** The delivery's place among the unsettled deliveries of its session. */
  list: LinkedList<TrackedDelivery> | undefined = undefined;
  earlier: TrackedDelivery | undefined = undefined;
  later: TrackedDelivery | undefined = undefined;
  private ownMessage: Message | undefined = undefined;
  private listeners: OutcomeListener[] | undefined = undefined;

  constructor(
    /** Nothing changes this, so copies are made from it. */
    readonly received: Readonly<Received>,
    readonly session: ConsumerSession,
    /** Another of the queue's pipelines can be chosen until `message` is first read. */
    public pipeline: IncomingPipeline,
  ) {
    super();
  }

  /** What plugs and handlers get. It is made on first need, as a delivery that only waits needs none. */
  get message(): Message {
    if (this.ownMessage) return this.ownMessage;
    const { session } = this;
    const { route, context } = this.pipeline;
    this.ownMessage = receivedMessage(
      this.received,
      session.queue,
      route,
      context,
      session.channel.connection.login,
    );
    this.ownMessage.setOwner(this);
    this.ownMessage.attempt += this.inPlace?.attempts ?? 0;
    if (this.inPlace?.requeues) this.ownMessage.redelivered = true;
    return this.ownMessage;
  }

  /** The most that it has left of its `expiration`. Only time that this process has measured is taken off. */
  get timeLeft(): number {
    return this.lifetime === Infinity ? Infinity : this.lifetime - (performance.now() - this.arrivedAt);
  }

  /** An `expiration` of 0 asks for a consumer that is ready at once, so a short one does not end on the way to the handler. */
  get isOverdue(): boolean {
    return this.timeLeft < 0 && performance.now() - this.arrivedAt > SHORTEST_LIFETIME;
  }

  /** By the facts so far. */
  get outcome(): Outcome {
    return decideOutcome(this.facts);
  }

  /** Whether it would be acked if its inbox committed, and its pipeline returned now. */
  get wouldAck(): boolean {
    return decideOutcome({ ...this.facts, status: this.message.status, inbox: 'committed' }) === 'ack';
  }

  onOutcome(listener: OutcomeListener): void {
    this.listeners ??= [];
    this.listeners.push(listener);
  }

  /** The delivery's handler begins. */
  run(): void {
    if (this.state !== 'waiting') return;
    this.state = 'running';
    this.session.running++;
  }

  /** The delivery's handler will not begin. */
  withdraw(): void {
    this.facts.withdrawn = true;
    // Outer plugs must not take it for a success.
    this.message.requeue();
  }

  /** The delivery's next run will not begin in time. A request is dropped, a message that has failed is parked, and any other is rejected. */
  expire(): void {
    const { facts, message, pipeline } = this;
    const hasRun = this.state !== 'waiting';
    const isRequest = pipeline.replier !== undefined && Boolean(message.replyTo);
    facts.expiry = isRequest ? 'skip' : hasRun || message.attempt > 1 ? 'park' : 'reject';
    if (hasRun) return;
    // Its caller has given up, and outer plugs must not take it for a success.
    this.replied = true;
    message.reject();
  }

  /** The delivery's pipeline has returned. What a handler that runs on does to the message from here on does not count. */
  settle(): void {
    const { facts, message } = this;
    facts.status = message.status;
    facts.attemptsLeft = message.attempt < message.retryPolicy.attempts;
    const wasRunning = this.state === 'running';
    if (!facts.voided) this.state = 'settling';
    if (wasRunning) this.session.stoppedRunning();
  }

  void(cause: Error): void {
    this.state = 'void';
    this.facts.voided = true;
    this.ownMessage?.abort(cause);
  }

  /** Makes the outcome known. It returns a promise if a listener is to be waited for. */
  conclude(outcome: Outcome): void | Promise<unknown> {
    const { listeners } = this;
    if (outcome !== 'void') this.message.status = FINAL_STATUS[outcome];
    if (!listeners) return;
    this.listeners = undefined;
    const waits = listeners.map((listener) => listener(outcome)).filter((wait) => wait !== undefined);
    if (waits.length > 0) return Promise.all(waits);
  }

  /** The delivery is to run again in this process, as a new message, and keeps its turn. */
  startOver(): void {
    const { attempts = 0, requeues = 0 } = this.inPlace ?? {};
    const requeued = this.outcome === 'requeue';
    const spendsAttempt = !requeued && !this.facts.freeRetry;
    this.inPlace = { attempts: attempts + Number(spendsAttempt), requeues: requeues + Number(requeued) };
    this.state = 'waiting';
    this.facts = noFacts();
    this.scope = emptyScope();
    this.handlerThrew = false;
    this.replied = false;
    this.ownMessage = undefined;
  }

  /** Nothing is left to do for it. */
  end(): void {
    this.turn?.release();
    if (!this.facts.voided) this.state = 'done';
    this.session.remove(this);
  }
}

/** The owner of the message that stands for a whole batch, so that it passes the same layers as a single one. */
export class Batch {
  constructor(readonly deliveries: readonly TrackedDelivery[]) {}
}

/** Narrows a batch to these deliveries. A single message stays as it is. */
export function narrowTo(message: Message, deliveries: readonly TrackedDelivery[]): void {
  if (!message.ownerOf(Batch)) return;
  message.setOwner(new Batch(deliveries));
  message.body = deliveries.map((delivery) => delivery.message);
}

export function deliveryOf(message: Message): TrackedDelivery {
  return message.ownerOf(TrackedDelivery)!;
}

/** The deliveries that a handler call is for: the one of `message`, or the members of the batch that it stands for. */
export function deliveriesOf(message: Message): readonly TrackedDelivery[] {
  const delivery = message.ownerOf(TrackedDelivery);
  return delivery ? [delivery] : message.ownerOf(Batch)!.deliveries;
}

function noFacts(): Facts {
  return {
    status: 'ack',
    voided: false,
    withdrawn: false,
    attemptsLeft: false,
    expiry: undefined,
    freeRetry: false,
    fromStream: false,
    resultUnpublished: false,
    copyRefused: false,
    callerHasError: false,
    inbox: 'none',
  };
}
