import { clearTimeout, setTimeout } from 'node:timers';
import { emptyScope } from '../../common/async-scope.js';
import { Message } from '../../pipeline/message.js';
import type { Step } from '../../pipeline/plug.js';
import { Batch, deliveryOf, type TrackedDelivery } from '../delivery/delivery.js';

interface Member {
  delivery: TrackedDelivery;
  resolve: () => void;
  reject: (error: unknown) => void;
}

/** The end of each message's pipeline on a batch route. It ends when the message's batch has run. */
export class Batcher {
  private members: Member[] = [];
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly options: { size: number; wait: number },
    private readonly run: Step,
  ) {}

  readonly collect: Step = (message) => {
    const delivery = deliveryOf(message);
    const { session } = delivery;
    if (!session.live) return delivery.withdraw();
    return new Promise((resolve, reject) => {
      this.members.push({ delivery, resolve, reject });
      const full = this.members.length >= Math.min(this.options.size, session.prefetch);
      if (full || delivery.suspect) this.flush();
      else this.timer ??= setTimeout(() => this.flush(), this.options.wait);
    });
  };

  /** Also to be called when a session retires, so that its members go back at once. */
  flush(): void {
    const { members } = this;
    clearTimeout(this.timer);
    this.timer = undefined;
    this.members = [];
    // A batch belongs to none of its messages, so it has the async context of none.
    if (members.length > 0) void emptyScope().runInAsyncScope(() => this.runBatch(members));
  }

  private async runBatch(members: readonly Member[]): Promise<void> {
    const deliveries = members.map(({ delivery }) => delivery);
    const decisionsBefore = deliveries.map(({ message }) => message.decisions);
    let failure: { error: unknown } | undefined;
    try {
      await this.run(standInFor(deliveries));
    } catch (error) {
      failure = { error };
    }
    for (const [index, { delivery, resolve, reject }] of members.entries()) {
      const { message, facts } = delivery;
      const ackUndone = message.status === 'ack' && facts.inbox === 'uncommitted';
      if (failure && (message.decisions === decisionsBefore[index] || ackUndone)) {
        reject(failure.error);
        continue;
      }
      // A message that the handler has dealt with keeps that outcome.
      facts.freeRetry &&= message.status === 'retry';
      resolve();
    }
  }
}

function standInFor(deliveries: readonly TrackedDelivery[]): Message {
  const messages = deliveries.map(({ message }) => message);
  const { context, route, exchange, routingKey, queue, signal } = messages[0]!;
  const batch = new Message(context, route, exchange, routingKey, {}, {}, messages);
  batch.queue = queue;
  batch.setOwner(new Batch(deliveries));
  signal.addEventListener('abort', () => batch.abort(signal.reason));
  batch.signal.addEventListener('abort', () => {
    for (const message of messages) message.abort(batch.signal.reason);
  });
  return batch;
}
