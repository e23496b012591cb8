import { isDeepStrictEqual } from 'node:util';
import { checkOptions, refuse } from '../client/check-options.js';
import { quote } from '../common/text.js';
import { overlay, type IncomingOptions } from '../config/route-options.js';
import type { RouteTable } from '../config/route-table.js';
import { incomingSchema } from '../config/schemas.js';
import type { Message } from '../pipeline/message.js';
import { delayAfter, retryPolicy, type RetryPolicy } from '../pipeline/retry-policy.js';
import { errorQueueName, partitionName, retryQueueName } from '../pipeline/stored-format.js';
import type { FieldTable } from '../protocol/field.js';
import { nameProblem } from '../topology/check.js';
import type { Needs } from '../topology/resolve.js';
import type { Naming, QueueDeclaration } from '../topology/topology.js';
import type { Replier } from './delivery/incoming-pipeline.js';

/** A function that is to get the messages of a route. */
export interface Handler {
  route: string;
  options: IncomingOptions;
  /** Names it in errors, such as `Mailer.send`. */
  label: string;
  /** Whether its result is the reply to a request. */
  responds: boolean;
  /** The outgoing routes that its result goes to. */
  publishes: readonly string[];
  /**
   * Set if it passes both events and requests on to handlers of its own, and writes their replies.
   * Such a handler fixes the form of its messages, so `defaults.incoming` does not apply to it.
   */
  dispatcher?: {
    replier: Replier;
    takesRequests(pattern: unknown): boolean;
    /** Waits at most `timeout` ms for handlers that run on after their messages were settled. */
    drain?(timeout: number): Promise<void>;
  };
  /** Takes a body and its message, or with `batch` an array of each. */
  invoke(body: unknown, message: Message | Message[]): unknown;
}

/** A handler with the options that apply to it. */
export interface HandlerPlan {
  handler: Handler;
  /** The decorator's and the route's. */
  own: IncomingOptions;
  /** The options in `own`, merged over the defaults. */
  options: IncomingOptions;
  retry: RetryPolicy;
}

/** These concern the consumer, so the handlers of one queue must agree on them. */
const SHARED = [
  'prefetch',
  'concurrency',
  'maxDeliveries',
  'rateLimit',
  'circuitBreaker',
  'quitQueue',
  'offset',
  'exclusive',
  'consumerArguments',
  'envelope',
  'strictRouting',
  'partitions',
] as const;

/** Everything about the consumer of one queue. */
export interface QueuePlan {
  /** As the configuration has it. For a temporary queue, the route's name. */
  name: string;
  /** `name` after `naming`. */
  queue: string;
  temporary: boolean;
  handlers: HandlerPlan[];
  options: Pick<IncomingOptions, (typeof SHARED)[number]> & { prefetch: number; concurrency: number };
}

export const DEFAULT_PREFETCH = 50;

export const quitQueueName = (queue: string): string => `${queue}.quit`;

/** Groups handlers by queue, and settles their options. */
export function planQueues(handlers: readonly Handler[], table: RouteTable, naming: Naming): QueuePlan[] {
  const groups = new Map<string, HandlerPlan[]>();
  const queueOfRoute = new Map<string, string>();
  for (const handler of handlers) {
    const plan = planHandler(handler, table);
    const key = JSON.stringify([plan.options.from ?? handler.route, Boolean(plan.options.temporary)]);
    if ((queueOfRoute.get(handler.route) ?? key) !== key) {
      refuse(`Invalid route of ${handler.label}`, [
        `another handler uses the name ${quote(handler.route)} for another queue. Give each queue its own route name.`,
      ]);
    }
    queueOfRoute.set(handler.route, key);
    groups.set(key, [...(groups.get(key) ?? []), plan]);
  }
  return Array.from(groups.values(), (group) => planQueue(group, naming));
}

function planHandler(handler: Handler, { incoming, defaults }: RouteTable): HandlerPlan {
  const where = `Invalid options of ${handler.label}`;
  if (typeof handler.route !== 'string' || handler.route === '') refuse(where, ['the route needs a name.']);
  checkOptions(incomingSchema, handler.options, where);
  const own = overlay(handler.options, incoming.get(handler.route));
  const options = overlay(handler.dispatcher ? {} : defaults.incoming, own);
  // A caller is waiting, so only the route itself can ask for retries or for a pause.
  if (handler.responds)
    Object.assign(options, { circuitBreaker: own.circuitBreaker, batch: own.batch, inbox: own.inbox });
  const retry = handler.responds && !own.retry ? retryPolicy(false) : retryPolicy(options.retry);
  return { handler, own, options, retry };
}

function planQueue(handlers: HandlerPlan[], naming: Naming): QueuePlan {
  const first = handlers[0]!;
  const name = first.options.from ?? first.handler.route;
  const shared: IncomingOptions = {};
  const problems: string[] = [];
  for (const key of SHARED) {
    const [chooser, ...others] = handlers.filter(({ own }) => own[key] !== undefined);
    const rival = others.find(({ own }) => !isDeepStrictEqual(own[key], chooser!.own[key]));
    if (rival) {
      problems.push(
        `${chooser!.handler.label} and ${rival.handler.label} share its consumer, but differ in ${key}. Set it once.`,
      );
    }
    const answering = handlers.find(({ handler }) => handler.responds);
    Object.assign(shared, { [key]: (chooser ?? answering ?? first).options[key] });
  }
  refuse(`Invalid routes on queue ${quote(name)}`, problems);
  const largestBatch = Math.max(...handlers.map(({ options }) => options.batch?.size ?? 1));
  const fitting = largestBatch * (shared.concurrency ?? 2);
  const prefetch = shared.prefetch ?? Math.min(65_535, Math.max(DEFAULT_PREFETCH, fitting));
  const options = { ...shared, prefetch, concurrency: shared.concurrency ?? prefetch };
  for (const handler of shared.partitions ? handlers : []) {
    const { retry } = handler.options;
    handler.retry = { ...handler.retry, inPlace: (retry ? retry.inPlace : undefined) ?? true };
  }
  return {
    name,
    queue: naming(name, 'queue'),
    temporary: Boolean(first.options.temporary),
    handlers,
    options,
  };
}

/** What must exist on the broker for this consumer. A temporary queue is declared and bound by its source. */
export function needsOf({ name, temporary, handlers, options }: QueuePlan): Needs {
  const bindings = handlers.flatMap(({ options: { exchange, routingKey } }) =>
    exchange ? [{ source: exchange, destination: name, routingKey }] : [],
  );
  const exchanges = bindings.map(({ source }) => source);
  if (temporary) return { queues: [], exchanges, bindings: [] };
  const queues = options.quitQueue ? [name, quitQueueName(name)] : [name];
  return {
    queues,
    singleActive: options.partitions ? [name] : [],
    streams: options.offset === undefined ? [] : [name],
    exchanges,
    bindings,
  };
}

const DEFAULT_CONSUMER_TIMEOUT = 30 * 60_000;

/** How long a delivery may stay unsettled, unless a policy or the broker's configuration says otherwise. */
export function consumerTimeoutOf({ options }: QueuePlan, queueArguments: FieldTable): number {
  const timeout = options.consumerArguments?.['x-consumer-timeout'] ?? queueArguments['x-consumer-timeout'];
  return typeof timeout === 'number' ? timeout : DEFAULT_CONSUMER_TIMEOUT;
}

/** A message that is retried in place stays unsettled, and so does each that waits behind it. */
export function inPlaceProblem({ handlers }: QueuePlan, consumerTimeout: number): string | undefined {
  for (const { retry, options } of handlers.filter((one) => one.retry.inPlace)) {
    let total = (options.timeout ?? 0) * retry.attempts;
    for (let attempt = 1; attempt < Math.min(retry.attempts, 1e6) && total < consumerTimeout; attempt++)
      total += delayAfter(attempt, retry);
    if (total > consumerTimeout / 2)
      return `its attempts in place can take more than half of the consumer timeout of ${consumerTimeout} ms. Shorten retry, or raise the queue's consumerTimeout`;
  }
  return undefined;
}

/** Refuses the combinations that cannot work. */
export function checkPlan(plan: QueuePlan, declared: QueueDeclaration | undefined): void {
  const { queue, temporary, handlers, options } = plan;
  const listedType = declared?.implied === false ? declared.arguments['x-queue-type'] : undefined;
  const stream = listedType === 'stream' || options.offset !== undefined;
  const some = (test: (handler: HandlerPlan) => unknown): boolean => handlers.some(test);
  const longestName = handlers
    .map(({ retry }) => retryQueueName(queue, delayAfter(Math.max(1, retry.attempts - 1), retry)))
    .reduce((longest, name) => (name.length > longest.length ? name : longest), errorQueueName(queue));
  const sideName = nameProblem(longestName);
  const problems = [
    sideName && `its retry and error queues cannot be named after it: ${sideName}`,
    options.concurrency > options.prefetch &&
      'concurrency is above prefetch, so it cannot be reached. Raise prefetch',
    some(({ options: { batch } }) => batch && batch.size > options.prefetch) &&
      'batch.size is above prefetch, so no batch can fill. Raise prefetch',
    some(({ handler, options: { batch } }) => handler.responds && batch) &&
      'each request needs its own reply, so @Respond cannot take a batch',
    some(({ handler, options: { inbox } }) => handler.responds && inbox) &&
      'a request that comes again needs its reply again, so @Respond cannot have an inbox',
    options.circuitBreaker &&
      some(({ handler }) => handler.responds) &&
      'a circuitBreaker would leave callers waiting, so @Respond cannot have one',
    temporary &&
      !some(({ options: { exchange } }) => exchange) &&
      'a temporary queue needs an exchange to bind to',
    options.partitions &&
      !some(({ options: { orderBy } }) => orderBy) &&
      'partitions spreads messages by their key, so it needs orderBy',
    options.partitions &&
      (temporary || stream || options.exclusive || declared?.exclusive || declared?.autoDelete) &&
      'partitions needs a lasting classic or quorum queue that all instances can consume',
    options.partitions &&
      nameProblem(partitionName(queue, options.partitions)) &&
      'its name is too long for partitions',
    inPlaceProblem(plan, consumerTimeoutOf(plan, declared?.arguments ?? {})),
    temporary && options.quitQueue && 'a temporary queue has no name for a quitQueue to go by',
    options.offset !== undefined &&
      (temporary || (listedType ?? 'stream') !== 'stream') &&
      'offset is for streams, and this is not one',
    stream &&
      some(({ own }) => own.retry) &&
      'a retry would add the message to the stream again, for every reader. Remove retry: failures are parked',
    stream &&
      some(({ own }) => own.circuitBreaker) &&
      'a circuitBreaker retries what fails, which a stream cannot',
  ];
  const labels = handlers.map(({ handler }) => handler.label).join(', ');
  refuse(
    `Invalid route on queue ${quote(plan.name)} (${labels})`,
    problems.filter(Boolean).map((problem) => `${problem as string}.`),
  );
}
