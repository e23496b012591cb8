import { clearInterval, setInterval } from 'node:timers';
import { describeTarget } from '../../client/confirms.js';
import { PublishError } from '../../client/errors.js';
import type { Log } from '../../common/log.js';
import { quote } from '../../common/text.js';
import { ignore } from '../../common/thrown.js';
import type { CopyProperties } from '../../pipeline/copies.js';
import type { Copy, CopyPublisher } from '../../publishing/copy-publisher.js';
import { missingExchangeIn } from '../../rabbitmq/replies.js';
import type { TrackedDelivery } from './delivery.js';
import type { SideQueue } from './side-queue.js';

/** A copy waits without a deadline, but not in silence. */
const OVERDUE_AFTER = 30_000;

/** Gets the copy of a delivery to where it is to go. It gives up as soon as the delivery is void. */
export class CopySender {
  constructor(
    private readonly publisher: CopyPublisher,
    private readonly log: Log,
  ) {}

  /** A failed declaration does not keep the copy back: a queue that exists is used with no permission to configure it. */
  async toSideQueue(
    delivery: TrackedDelivery,
    queue: SideQueue,
    properties: CopyProperties,
    { declaresFirst }: { declaresFirst: boolean },
  ): Promise<void> {
    const { connection } = delivery.session.channel;
    const send = async (): Promise<void> => {
      const { exchange } = queue;
      const routingKey = exchange ? (properties.headers['original-routing-key'] as string) : queue.name;
      await this.send(delivery, { exchange, routingKey, properties, login: connection.login });
      queue.hasTakenCopy = true;
    };
    if (queue.hasTakenCopy || !declaresFirst) {
      try {
        return await send();
      } catch (error) {
        if (!foundNoWay(error)) throw error;
      }
      if (queue.hasTakenCopy) this.reportGone(queue);
    }
    const refusal = await queue.declare(connection).then(ignore, (error: unknown) => error);
    try {
      await send();
    } catch (error) {
      throw foundNoWay(error) ? (refusal ?? error) : error;
    }
  }

  async send(delivery: TrackedDelivery, copy: Copy, timeout = Infinity): Promise<void> {
    const { received, session } = delivery;
    if (received.bodySkipped) throw received.error!;
    const destination = copy.exchange || copy.routingKey;
    const complain = (): void => {
      const why = this.publisher.obstacle ?? 'the broker has not confirmed them; is that queue available?';
      delivery.obstacle = `they are waiting to go to ${describeTarget(copy)}: ${why}`;
      this.log.trouble(
        `copy ${destination}`,
        `Failed messages are waiting to go to ${quote(destination)}: ${why}`,
      );
    };
    const overdue = setInterval(complain, OVERDUE_AFTER).unref();
    try {
      await this.publisher.publish(received, copy, { timeout, signal: session.voided });
    } finally {
      clearInterval(overdue);
    }
  }

  private reportGone(queue: SideQueue): void {
    queue.hasTakenCopy = false;
    this.log.error(
      `The queue ${quote(queue.name)} has gone since this app last used it, and so has any message that was in it. ` +
        'It is declared again. If no one deleted it, a policy with "expires" did: run "nestjs-amqp-broker doctor".',
    );
  }
}

export function failedWith(error: unknown, ...codes: PublishError['code'][]): boolean {
  return error instanceof PublishError && codes.includes(error.code);
}

/** The queue or the exchange that a copy was sent to is not there. */
export function foundNoWay(error: unknown): boolean {
  return failedWith(error, 'UNROUTABLE') || missingExchangeIn((error as Error).cause) !== undefined;
}
