import { clearInterval, setInterval } from 'node:timers';
import { describeTarget } from '../../client/confirms.js';
import { PublishError } from '../../client/errors.js';
import type { Log } from '../../common/log.js';
import { quote } from '../../common/text.js';
import { ignore } from '../../common/thrown.js';
import type { Pool } from '../../pool/pool.js';
import type { Properties } from '../../protocol/properties.js';
import type { TrackedDelivery } from './delivery.js';
import type { SideQueue } from './side-queues.js';

/** A copy waits without a deadline, but not in silence. */
const OVERDUE_AFTER = 30_000;

/** Publishes the body of a delivery again. It gives up as soon as the delivery is void. */
export class CopySender {
  /** The retry and error queues that have taken a copy. */
  private readonly used = new Set<string>();

  constructor(
    private readonly pool: Pool,
    private readonly log: Log,
  ) {}

  /** Publishing comes first, so a queue that exists is used as it is, with no permission to configure it. */
  async toSideQueue(delivery: TrackedDelivery, properties: Properties, queue: SideQueue): Promise<void> {
    const send = async (): Promise<void> => {
      await this.send(delivery, properties, { exchange: '', routingKey: queue.name });
      this.used.add(queue.name);
    };
    try {
      return await send();
    } catch (error) {
      if (!failedWith(error, 'UNROUTABLE')) throw error;
    }
    if (this.used.delete(queue.name)) this.reportGone(queue);
    // Another instance may have declared it first, and differently.
    const refusal = await queue
      .declare(delivery.session.channel.connection)
      .then(ignore, (error: unknown) => error);
    try {
      await send();
    } catch (error) {
      throw failedWith(error, 'UNROUTABLE') ? (refusal ?? error) : error;
    }
  }

  async send(
    delivery: TrackedDelivery,
    properties: Properties,
    target: { exchange: string; routingKey: string },
    timeout = Infinity,
  ): Promise<void> {
    const { body, bodySkipped, error: tooLarge } = delivery.received;
    if (bodySkipped) throw tooLarge!;
    const { exchange, routingKey } = target;
    const destination = exchange || routingKey;
    const channel = this.pool.copyChannel(destination);
    const complain = (): void => {
      const why = channel.obstacle ?? 'the broker has not confirmed them; is that queue available?';
      delivery.obstacle = `they are waiting to go to ${describeTarget(target)}: ${why}`;
      this.log.trouble(
        `copy ${destination}`,
        `Failed messages are waiting to go to ${quote(destination)}: ${why}`,
      );
    };
    const overdue = setInterval(complain, OVERDUE_AFTER).unref();
    const copy = { exchange, routingKey, properties, body, size: body.length, mandatory: true };
    try {
      await channel.publish(copy, { timeout, signal: delivery.session.voided });
    } finally {
      clearInterval(overdue);
    }
  }

  private reportGone({ name }: SideQueue): void {
    this.log.error(
      `The queue ${quote(name)} has gone since this app last used it, and so has any message that was in it. ` +
        'It is declared again. If no one deleted it, a policy with "expires" did: run "nestjs-amqp-broker doctor".',
    );
  }
}

export function failedWith(error: unknown, ...codes: PublishError['code'][]): boolean {
  return error instanceof PublishError && codes.includes(error.code);
}
