import type { EventLoopWatch } from '../../common/event-loop-watch.js';
import { isPromiseLike } from '../../common/thrown.js';
import type { TrackedDelivery } from './delivery.js';
import type { Choice, HandlerRouter } from './handler-router.js';
import type { Settler } from './settler.js';

/** Takes each delivery of one queue through its pipeline, in its own async context, and has it settled once. */
export class Dispatcher {
  constructor(
    private readonly router: HandlerRouter,
    private readonly settler: Settler,
    private readonly eventLoop: EventLoopWatch,
  ) {}

  /** Returns a promise if the pipeline is asynchronous. That never rejects, and does not wait for a copy. */
  run(delivery: TrackedDelivery): void | Promise<void> {
    return delivery.scope.runInAsyncScope(this.route, this, delivery);
  }

  private readonly route = (delivery: TrackedDelivery): void | Promise<void> => {
    if (delivery.refusal) return this.follow(delivery, this.router.refusal(delivery.refusal));
    const choice = this.router.choose(delivery.received, delivery.session.queue);
    if (isPromiseLike(choice)) return choice.then((chosen) => this.follow(delivery, chosen));
    return this.follow(delivery, choice);
  };

  /** An error that leaves the pipeline parks the message, whatever the base pipeline is. */
  private readonly follow = (delivery: TrackedDelivery, { pipeline, step }: Choice): void | Promise<void> => {
    delivery.pipeline = pipeline;
    const { message } = delivery;
    let result: void | Promise<void> = undefined;
    try {
      result = step(message);
    } catch (error) {
      message.park(error);
    }
    if (!result) return this.finish(delivery);
    return result.then(
      () => this.finish(delivery),
      (error: unknown) => {
        message.park(error);
        this.finish(delivery);
      },
    );
  };

  private finish(delivery: TrackedDelivery): void {
    this.settler.settle(delivery);
    this.eventLoop.checkpoint(delivery.pipeline.label);
  }
}
