import { clearInterval, setInterval } from 'node:timers';
import type { Runtime } from '../broker/runtime.js';
import { withChannel } from '../client/channel.js';
import { PublishError, wentUnanswered } from '../client/errors.js';
import { Backoff } from '../common/backoff.js';
import { quote } from '../common/text.js';
import { ignore } from '../common/thrown.js';
import { sleep } from '../common/waiting.js';
import {
  copyProperties,
  errorHeaders,
  errorQueueArguments,
  errorQueueName,
  portableProperties,
  retryQueueArguments,
  retryQueueName,
} from '../pipeline/stored-format.js';
import type { EncodedMessage } from '../pool/pending-publish.js';
import type { FieldTable } from '../protocol/field.js';
import type { Properties } from '../protocol/properties.js';
import type { Job } from './job.js';
import type { ConsumedQueue } from './source.js';

/** A copy waits without a deadline, but not in silence. */
const OVERDUE_AFTER = 30_000;
/** A quorum queue refuses messages while it elects a leader, and that is no reason to park one. */
const ELECTION_TIME = 5000;

interface SideQueue {
  name: string;
  exclusive: boolean;
  argumentsFor(quorum: boolean): FieldTable;
}

/** Puts copies of deliveries in their queue's retry and error queues. Each call resolves when the broker has the copy. */
export class Copier {
  private readonly declaring = new Map<string, Promise<void>>();

  constructor(
    private readonly runtime: Runtime,
    private readonly source: ConsumedQueue,
  ) {}

  get errorQueue(): string {
    return errorQueueName(this.source.plan.queue);
  }

  /** The copy comes back after `delay`, or after `sooner` if that is given. */
  retry(job: Job, attemptsMade: number, delay: number, sooner: number | undefined): Promise<void> {
    const { queue } = job.session;
    const properties = copyProperties(job.delivery, queue, attemptsMade);
    // Only a quorum queue keeps a message that is refused when its wait ends.
    const overflow = this.source.declared?.arguments['x-overflow'];
    const mayRefuse = overflow === 'reject-publish' && !this.source.declared!.exclusive;
    if (sooner !== undefined) properties.expiration = String(sooner);
    return this.sendPatiently(job, properties, {
      name: retryQueueName(this.source.retryBase, delay),
      exclusive: this.source.plan.temporary,
      argumentsFor: (quorum) => retryQueueArguments(queue, delay, quorum || mayRefuse),
    });
  }

  async park(job: Job): Promise<void> {
    const { delivery, session, message } = job;
    const target = { name: this.errorQueue, exclusive: false, argumentsFor: errorQueueArguments };
    // All headers must fit in one frame. When they do not, the message counts for more than its explanation.
    for (const room of [4000, 100]) {
      const properties = copyProperties(delivery, session.queue, message.attempt);
      Object.assign(properties.headers, errorHeaders(message.error, room));
      try {
        return await this.send(job, properties, target);
      } catch (error) {
        if (!failedWith(error, 'PUBLISH_INVALID')) throw error;
      }
    }
    const bare = portableProperties(delivery);
    for (const name of Object.keys(bare.headers)) if (name.startsWith('original-')) delete bare.headers[name];
    await this.send(job, bare, target);
  }

  private async sendPatiently(job: Job, properties: Properties, target: SideQueue): Promise<void> {
    const backoff = new Backoff(this.runtime.settings.backoff);
    let deadline: number | undefined;
    for (;;) {
      try {
        return await this.send(job, properties, target);
      } catch (error) {
        const now = performance.now();
        deadline ??= now + ELECTION_TIME;
        const mayPass = failedWith(error, 'PUBLISH_NACKED', 'PUBLISH_TIMEOUT') || wentUnanswered(error);
        if (!mayPass || now >= deadline) throw error;
        await sleep(Math.min(backoff.next(), deadline - now), job.session.voided);
      }
    }
  }

  /** Publishing comes first, so a queue that exists is used as it is, with no permission to configure it. */
  private async send(job: Job, properties: Properties, target: SideQueue): Promise<void> {
    const { body, bodySkipped, error: tooLarge } = job.delivery;
    if (bodySkipped) throw tooLarge!;
    const encoded = {
      exchange: '',
      routingKey: target.name,
      properties,
      body,
      size: body.length,
      mandatory: true,
    };
    try {
      return await this.publish(job, encoded);
    } catch (error) {
      if (!failedWith(error, 'UNROUTABLE')) throw error;
    }
    // Another instance may have declared it first, and differently.
    const refusal = await this.declare(job, target).then(ignore, (error: unknown) => error);
    try {
      await this.publish(job, encoded);
    } catch (error) {
      throw failedWith(error, 'UNROUTABLE') ? (refusal ?? error) : error;
    }
  }

  private async publish({ session }: Job, encoded: EncodedMessage): Promise<void> {
    const { pool, log } = this.runtime;
    const lane = pool.copyChannel(encoded.routingKey);
    const complain = (): void => {
      const why = lane.obstacle ?? 'the broker has not confirmed them; is that queue available?';
      log.trouble(
        `copy ${encoded.routingKey}`,
        `Failed messages are waiting to go to ${quote(encoded.routingKey)}: ${why}`,
      );
    };
    const overdue = setInterval(complain, OVERDUE_AFTER).unref();
    try {
      await lane.publish(encoded, { timeout: Infinity, signal: session.voided });
    } finally {
      clearInterval(overdue);
    }
  }

  private declare({ session }: Job, target: SideQueue): Promise<void> {
    const { connection } = session.channel;
    const { name, exclusive } = target;
    const declare = async (): Promise<void> => {
      const args = target.argumentsFor((await this.source.type(connection)) !== 'classic');
      await withChannel(connection, (channel) => channel.declareQueue(name, { exclusive, arguments: args }));
    };
    const declared = this.declaring.get(name) ?? declare().finally(() => this.declaring.delete(name));
    this.declaring.set(name, declared);
    return declared;
  }
}

function failedWith(error: unknown, ...codes: PublishError['code'][]): boolean {
  return error instanceof PublishError && codes.includes(error.code);
}
