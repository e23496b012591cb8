import type { Runtime } from '../broker/runtime.js';
import type { Delivery } from '../client/delivery.js';
import { quote } from '../common/text.js';
import { PermanentError } from '../pipeline/errors.js';
import type { Step } from '../pipeline/plug.js';
import { originOf, receivedMessage } from '../pipeline/stored-format.js';
import { unpacking } from '../pipeline/unpacking.js';
import { LimitError } from '../protocol/errors.js';
import type { Inlet } from './inlet.js';
import { Job } from './job.js';
import { Quarantine } from './quarantine.js';
import { Selector } from './selector.js';
import type { Session } from './session.js';
import type { Settler } from './settler.js';
import type { ConsumedQueue } from './source.js';

/** Takes each delivery of one queue to its handler, and has it settled once. */
export class Processor {
  private readonly selector: Selector | undefined;
  /** Opens an envelope far enough to see the type in it. */
  private readonly peek: Step | undefined;
  private readonly quarantine: Quarantine;
  private readonly largestBody: number;

  constructor(
    runtime: Runtime,
    private readonly source: ConsumedQueue,
    private readonly inlets: readonly Inlet[],
    private readonly settler: Settler,
  ) {
    const { plan, declared } = source;
    const { context } = inlets[0]!;
    this.selector = inlets.length > 1 ? new Selector(plan) : undefined;
    this.peek = context.envelope && unpacking(context);
    this.quarantine = new Quarantine(plan.options.maxDeliveries, declared);
    this.largestBody = runtime.settings.limits.incomingBody;
  }

  receive(delivery: Delivery, session: Session): void {
    const { inlets } = this;
    const choice = this.choose(delivery, session.queue);
    // Whoever waits for a reply is told of a refusal, by any responder there is.
    const inlet = 'step' in choice ? choice : (inlets.find(({ responder }) => responder) ?? inlets[0]!);
    const message = receivedMessage(delivery, session.queue, inlet.route, inlet.context);
    const job = new Job(delivery, session, message, inlet.responder);
    this.settler.counts.received++;
    this.source.position.received(delivery);

    const step: Step = 'step' in choice ? choice.step : () => message.park(choice.refusal);
    if (this.quarantine.concerns(job)) {
      session.jobs.add(job);
      this.quarantine.admit(job, step, this.run);
    } else if (this.run(job, step)) {
      // Only now: one that is over at once never needs to be found again.
      session.jobs.add(job);
    }
  }

  /** An error that leaves the pipeline parks the message, whatever the base pipeline is. */
  private readonly run = (job: Job, step: Step): void | Promise<void> => {
    const { message } = job;
    let result: void | Promise<void> = undefined;
    try {
      if (job.session.live) result = step(message);
      else job.withdraw();
    } catch (error) {
      message.park(error);
    }
    if (!result) return this.settler.settle(job);
    return result.then(
      () => this.settler.settle(job),
      (error: unknown) => (message.park(error), this.settler.settle(job)),
    );
  };

  private choose(delivery: Delivery, queue: string): Inlet | { refusal: unknown } {
    const { length } = delivery.body;
    if (delivery.error) return { refusal: delivery.error };
    if (length > this.largestBody) {
      const why = `The body has ${length} bytes, more than the ${this.largestBody} of limits.incomingBody.`;
      return { refusal: new LimitError(why) };
    }
    if (!this.selector) return this.inlets[0]!;
    try {
      const { routingKey } = originOf(delivery, queue);
      const type = this.typeOf(delivery, queue);
      return this.inlets[this.selector.select(routingKey, type)] ?? { refusal: noHandler(routingKey, type) };
    } catch (refusal) {
      return { refusal };
    }
  }

  private typeOf(delivery: Delivery, queue: string): string | undefined {
    if (!this.peek) return delivery.properties.type;
    const { route, context } = this.inlets[0]!;
    const message = receivedMessage(delivery, queue, route, context);
    void this.peek(message);
    return message.type;
  }
}

function noHandler(routingKey: string, type: string | undefined): PermanentError {
  const typed = type === undefined ? 'no type' : `the type ${quote(type)}`;
  const why = `No handler on this queue takes the routing key ${quote(routingKey)} with ${typed}.`;
  return new PermanentError(why, { code: 'NO_HANDLER' });
}
