import type { Delivery as Received } from '../../client/delivery.js';
import type { Log } from '../../common/log.js';
import { quote } from '../../common/text.js';
import { originOf, type Origin } from '../../pipeline/origin.js';
import type { Step } from '../../pipeline/plug.js';
import { receivedMessage } from '../../pipeline/received-message.js';
import { unpacking } from '../../pipeline/unpacking.js';
import { LimitError, PermanentError } from '../../protocol/errors.js';
import type { QueueBindings } from '../consumer/queue-bindings.js';
import type { QueuePlan } from '../plan.js';
import type { IncomingPipeline } from './incoming-pipeline.js';
import { Selector } from './selector.js';

/** Whose message a delivery is, and what runs for it: that pipeline, or a refusal. */
export interface Choice {
  pipeline: IncomingPipeline;
  step: Step;
}

/** Finds the handler for each delivery of one queue. */
export class HandlerRouter {
  private readonly choices: readonly Choice[];
  private readonly selector: Selector;
  /** Opens an envelope far enough to see the type in it. */
  private readonly peek: Step | undefined;

  constructor(
    private readonly plan: QueuePlan,
    private readonly pipelines: readonly IncomingPipeline[],
    private readonly bindings: QueueBindings,
    private readonly log: Log,
  ) {
    const { context } = pipelines[0]!;
    this.choices = pipelines.map((pipeline) => ({ pipeline, step: pipeline.step }));
    this.selector = new Selector(plan);
    this.peek = context.envelope && unpacking(context);
  }

  /** It never throws or rejects. */
  choose(received: Received, queue: string): Choice | Promise<Choice> {
    const { route, context } = this.pipelines[0]!;
    const tooLarge = received.error ?? overLimit(received, context.limits.incomingBody);
    if (tooLarge) return this.refusal(tooLarge);
    const alone = this.choices.length === 1;
    const hasPattern = this.plan.handlers[0]!.options.pattern !== undefined;
    if (alone && !(hasPattern && this.peek)) return this.onlyHandler(received, queue);
    const origin = originOf(received, queue);
    if (!this.peek) return this.select(origin, received.properties.type);
    const message = receivedMessage(received, queue, route, context);
    const select = (): Choice => {
      if (!alone) return this.select(origin, message.type);
      const fits = this.selector.selectByType(message.type, [0]) === 0;
      return fits ? this.onlyHandler(received, queue) : this.noHandler(origin, message.type);
    };
    try {
      return this.peek(message)?.then(select, (error: unknown) => this.refusal(error)) ?? select();
    } catch (error) {
      return this.refusal(error);
    }
  }

  /** Whoever waits for a reply is told of a refusal, by any responder there is. */
  refusal(error: unknown, step: Step = (message) => message.park(error)): Choice {
    return { pipeline: this.pipelines.find(({ replier }) => replier) ?? this.pipelines[0]!, step };
  }

  private onlyHandler(received: Received, queue: string): Choice {
    const { handler, options } = this.plan.handlers[0]!;
    if (options.routingKey === undefined) return this.choices[0]!;
    const origin = originOf(received, queue);
    if (this.selector.takesKey(origin.routingKey) || this.bindings.match(origin)) return this.choices[0]!;
    if (this.plan.options.strictRouting) return this.noHandler(origin, received.properties.type);
    this.log.warnOnce(
      `stray key ${queue}`,
      `${handler.label} gets a message with the key ${quote(origin.routingKey)}, which neither it nor a binding of this app matches. ` +
        `It is the only handler of ${quote(queue)}, so it runs. Remove the binding that sent it, add a handler, or set strictRouting: true.`,
    );
    return this.choices[0]!;
  }

  private select(origin: Origin, type: string | undefined): Choice {
    const byKey = this.selector.select(origin.routingKey, type);
    const exchange = this.plan.handlers[byKey]?.options.exchange;
    // With a CC or BCC header, a message reaches the queue by one key and shows another.
    const smuggled = exchange !== undefined && this.bindings.bypassed(origin, exchange);
    // On a fanout or headers exchange, apps give handlers a key just to choose between them.
    const keyIsWeight = this.bindings.keylessTypeOf(exchange)?.startsWith('x-');
    const byType = byKey < 0 || smuggled || keyIsWeight ? this.selectWithoutKey(origin, type) : -1;
    if (byType >= 0) return this.choices[byType]!;
    if (byKey >= 0 && !smuggled) return this.choices[byKey]!;
    return this.noHandler(origin, type, smuggled ? exchange : undefined);
  }

  /** Chooses among the handlers whose exchange does not route by key, and can have sent the message. */
  private selectWithoutKey(origin: Origin, type: string | undefined): number {
    const { bindings } = this;
    const among = this.plan.handlers.flatMap(({ options: { exchange } }, index) =>
      bindings.keylessTypeOf(exchange) && bindings.leadsTo(origin.exchange, exchange!) ? [index] : [],
    );
    return this.selector.selectByType(type, among);
  }

  private noHandler(
    { exchange, routingKey }: Origin,
    type: string | undefined,
    handlerExchange?: string,
  ): Choice {
    const typed = type === undefined ? 'no type' : `the type ${quote(type)}`;
    const what = `No handler on this queue takes the routing key ${quote(routingKey)} with ${typed}`;
    const why =
      handlerExchange === undefined
        ? `${what}.`
        : `${what} from the exchange ${quote(exchange)}, so a CC or BCC header may have sent it here. If that exchange passes messages on to ` +
          `${quote(handlerExchange)}, say so in topology: list the binding with type: 'exchange', or the exchange with its alternateExchange.`;
    const error = new PermanentError(why, { code: 'NO_HANDLER' });
    if (!this.plan.options.strictRouting) return this.refusal(error);
    // A newer instance may have a handler for it.
    return this.refusal(error, (message) => {
      message.error = error;
      message.retry();
    });
  }
}

function overLimit({ body: { length } }: Received, limit: number): LimitError | undefined {
  if (length <= limit) return undefined;
  return new LimitError(`The body has ${length} bytes, more than the ${limit} of limits.incomingBody.`);
}
