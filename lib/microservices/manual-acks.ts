import { setImmediate as nextIteration } from 'node:timers/promises';
import { EventLoopWatch } from '../common/event-loop-watch.js';
import { quote } from '../common/text.js';
import { ignore } from '../common/thrown.js';
import { deferred, sleep, within } from '../common/waiting.js';
import type { ConsumerSession } from '../consuming/consumer/session.js';
import { deliveryOf } from '../consuming/delivery/delivery.js';
import { Throttle } from '../consuming/flow/throttle.js';
import { MessageSlot } from '../pipeline/message-slot.js';
import type { Message } from '../pipeline/message.js';
import { plugFrom, type Plug } from '../pipeline/plug.js';
import { AmqpError } from '../protocol/errors.js';
import type { ContextChannel, Decision } from './context-channel.js';

/** A handler that has returned may stay silent for this long before it is named, and again when its consumer ends. */
const SHORT_WAIT = 3000;

/** What a handler has thrown. */
export interface Failure {
  error: unknown;
  /** It is an `RpcException` that went to a caller: the handler's chosen answer, and no fault to log. */
  isAnswer: boolean;
}

/** The wait for one handler's call on the channel. */
class Answer {
  decision: Decision | undefined;
  /** The handler returned before it had made a call. */
  owed = false;
  /** The handler, if it ran on after its call. */
  running: Promise<void> | undefined;
  /** Resolves at the call, or when the delivery is void or out of time. */
  readonly over = deferred();
  readonly close: () => void;

  constructor(
    readonly handler: string,
    message: Message,
    channel: ContextChannel,
  ) {
    this.close = channel.expect(deliveryOf(message).received.deliveryTag, (decision) => {
      this.decision = decision;
      this.over.resolve();
    });
    message.onAbort(this.over.resolve);
  }
}

/** With `noAck: false`: lets a handler's own call settle its message, before or after the handler returns. */
export class ManualAcks {
  private readonly answers = new MessageSlot<Answer>();
  private readonly watched = new WeakSet<ConsumerSession>();
  private readonly runningOn = new Set<Promise<void>>();
  private comingIteration: Promise<'running'> | undefined;
  /** A handler and its delivery can each outlast the other, so the subscription's own count of calls does not fit. */
  private readonly throttle = new Throttle(undefined, new EventLoopWatch(), ignore);

  constructor(
    concurrency: number,
    /** How long after a handler's return its message is parked. */
    private readonly patience: number,
  ) {
    this.throttle.setLimit(concurrency);
  }

  /** Goes around the rest of the pipeline, so that the wait for a late call takes no handler's place. */
  readonly plug: Plug = plugFrom((next) => async (message) => {
    const delivery = deliveryOf(message);
    const admitted = this.throttle.enter() || (await this.waitForPlace(delivery.session));
    if (!admitted) return delivery.withdraw();
    try {
      await this.holdingPlace(message, next);
      const answer = this.answers.get(message);
      if (answer?.owed) await this.awaitLateCall(message, answer);
    } finally {
      this.answers.get(message)?.close();
    }
  });

  /** Waits for the handlers that run on after their call. After `timeout` it gives up on them, and resolves with their number. */
  async drain(timeout: number): Promise<number> {
    if (this.runningOn.size > 0) await within<unknown>(timeout, Promise.all(this.runningOn), ignore);
    const abandoned = this.runningOn.size;
    this.runningOn.clear();
    return abandoned;
  }

  /** Runs a handler until it ends or makes its call. Resolves with its failure if it made no call. */
  async run(
    name: string,
    message: Message,
    channel: ContextChannel,
    handler: () => Promise<Failure | undefined>,
  ): Promise<Failure | undefined> {
    const answer = new Answer(name, message, channel);
    this.answers.set(message, answer);
    const ended = handler();
    // A handler often nacks and then throws, and the retry should have that error.
    const afterCall = answer.over.promise.then<Failure | undefined | 'running'>(() =>
      answer.decision ? this.nextIteration() : ended,
    );
    const failure = await Promise.race([ended, afterCall]);
    if (!answer.decision) {
      answer.owed = !failure;
      return ended;
    }
    if (failure === 'running') answer.running = this.letRunOn(message, name, ended);
    else if (failure && !failure.isAnswer) message.error = failure.error;
    carryOut(message, answer);
    return undefined;
  }

  /** All that wait in one iteration of the event loop share a promise. */
  private nextIteration(): Promise<'running'> {
    return (this.comingIteration ??= nextIteration().then(() => {
      this.comingIteration = undefined;
      return 'running' as const;
    }));
  }

  /** Resolves with false when the consumer ends, so that its messages go back without waiting for running handlers. */
  private async waitForPlace(session: ConsumerSession): Promise<boolean> {
    if (!session.live) return false;
    if (!this.watched.has(session)) {
      this.watched.add(session);
      session.retired.addEventListener('abort', () => this.throttle.dismissWaiting(session));
    }
    return this.throttle.wait(session);
  }

  private async holdingPlace(message: Message, next: (message: Message) => unknown): Promise<void> {
    const leave = (): void => this.throttle.leave();
    try {
      await next(message);
    } finally {
      const running = this.answers.get(message)?.running;
      if (running) void running.then(leave);
      else leave();
    }
  }

  private letRunOn(message: Message, name: string, ended: Promise<Failure | undefined>): Promise<void> {
    const running = ended.then((failure) => {
      this.runningOn.delete(running);
      if (failure && !failure.isAnswer)
        message.context.failures.failed(message, failure.error, `${name}, after it was settled`);
    });
    this.runningOn.add(running);
    return running;
  }

  private async awaitLateCall(message: Message, answer: Answer): Promise<void> {
    const { retired } = deliveryOf(message).session;
    const isOverWithin = (ms: number): Promise<boolean> =>
      within(
        ms,
        answer.over.promise.then(() => true),
        () => false,
      );
    const silence = `${answer.handler} on ${quote(message.queue)} has returned without calling ack, nack or reject`;
    const first = Math.min(SHORT_WAIT, this.patience / 2);
    if (!(await isOverWithin(first))) {
      message.context.logger.trouble(
        silence,
        `The ${silence}. Its messages are parked ${this.patience} ms after it returns. Add the call, or set noAck: true.`,
        'warn',
      );
      await sleepUntil(this.patience - first, answer.over.promise, retired);
      if (retired.aborted) await isOverWithin(first);
    }
    if (answer.decision) carryOut(message, answer);
    else if (retired.aborted) message.requeue();
    else
      message.park(
        new AmqpError('NOT_ACKED', `The ${silence}, and made no call in the next ${this.patience} ms.`),
      );
  }
}

function carryOut(message: Message, { decision, handler }: Answer): void {
  // The handler writes its replies itself, whatever becomes of the request.
  deliveryOf(message).replied = true;
  if (decision === 'ack') return message.ack();
  if (decision === 'reject') return message.reject();
  message.error ??= new AmqpError(
    'NACKED',
    `The ${handler} has asked for the message again, with nack or reject.`,
  );
  message.useRetryPolicy(message.context.retry);
  message.retry();
}

/** Ends after `ms`, when `over` resolves, or when `signal` aborts. */
async function sleepUntil(ms: number, over: Promise<void>, signal: AbortSignal): Promise<void> {
  if (signal.aborted) return;
  const woken = new AbortController();
  const wake = (): void => woken.abort();
  void over.then(wake);
  signal.addEventListener('abort', wake);
  await sleep(ms, woken.signal);
  signal.removeEventListener('abort', wake);
}
