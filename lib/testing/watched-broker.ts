import type { Broker } from '../broker/broker.js';
import type { BrokerEvent } from '../broker/events.js';
import type { Runtime } from '../broker/runtime.js';
import { quote } from '../common/text.js';
import { reasonOf } from '../common/thrown.js';
import type { QueueSubscription } from '../consuming/queue-subscription.js';
import type { Message } from '../pipeline/message.js';
import { runThen } from '../pipeline/plug.js';
import { isDirectReplyAddress } from '../rabbitmq/direct-reply.js';
import { isInExclusiveUse } from '../rabbitmq/replies.js';
import { readSent } from './read-back.js';

/** One broker of an app under test: what it has published, and what it is busy with. */
export class WatchedBroker {
  /** Without replies. */
  readonly published: Message[] = [];
  readonly runtime: Runtime;
  closed = false;
  private publishing = 0;

  constructor(
    private readonly broker: Broker,
    readonly name: string | undefined,
    readonly vhost: string,
  ) {
    const { runtime } = broker;
    this.runtime = runtime;
    broker.events$.subscribe((event) => this.record(event));
    // A publish that is still in its plugs is known to no connection.
    runtime.pipelines.outermost.outgoing.unshift((next) => (message) => {
      this.publishing++;
      return runThen(next, message, () => this.publishing--);
    });
  }

  /** The names that it is known to publish to. */
  destinations(): string[] {
    return [
      ...this.broker.routes.outgoing.map(({ name }) => name),
      ...this.published.map(({ route }) => route),
    ];
  }

  /** Each thing that will go on by itself, in words. */
  activity(): string[] {
    if (this.closed) return [];
    const { pool, subscriptions } = this.runtime;
    const publishes = Math.max(this.publishing, pool.unanswered);
    const obstacle = pool.publishers.find((link) => link.obstacle)?.obstacle;
    return [
      ...pool.links.filter((link) => !link.connection).map((link) => `${link.label} is ${link.obstacle}`),
      ...(publishes > 0 ? [`${publishes} publish(es) are unfinished${obstacle ? `: ${obstacle}` : ''}`] : []),
      ...subscriptions.all.flatMap((subscription) => this.activityOf(subscription)),
    ].map((line) => (this.name === undefined ? line : `${line} (broker ${quote(this.name)})`));
  }

  /** Ends the waits that only real time would end, such as that of a batch for more messages. */
  hurry(): void {
    for (const subscription of this.runtime.subscriptions.all) subscription.hurry();
  }

  private activityOf({ queue, plan, state, problem, counts, held }: QueueSubscription): string[] {
    const pending = counts.pending - held;
    const lines: string[] = [];
    const labels = plan.handlers.map(({ handler }) => handler.label).join(', ');
    if (pending > 0) lines.push(`${pending} message(s) from ${quote(queue)} are not settled by ${labels}`);
    const expected = this.runtime.settings.consume && !isInExclusiveUse(problem);
    if (expected && (state === 'starting' || state === 'reconnecting'))
      lines.push(`the subscription to ${quote(queue)} is ${state}${problem ? `: ${reasonOf(problem)}` : ''}`);
    return lines;
  }

  private record(event: BrokerEvent): void {
    if (event.type === 'closed') this.closed = true;
    if (event.type === 'published' && !isDirectReplyAddress(event.message.routingKey))
      this.published.push(readSent(event.message));
  }
}
