import { isObservable, tap, type Observable } from 'rxjs';
import type { Runtime } from '../broker/runtime.js';
import { PublishError } from '../client/errors.js';
import { readSeries } from '../common/results.js';
import { reasonOf } from '../common/thrown.js';
import { deliveryOf } from '../consuming/delivery/delivery.js';
import type { Replier } from '../consuming/delivery/incoming-pipeline.js';
import { describeMessage } from '../pipeline/describe-message.js';
import type { Message } from '../pipeline/message.js';
import { AmqpError } from '../protocol/errors.js';
import { isDirectReplyAddress } from '../rabbitmq/direct-reply.js';
import { correlate } from '../rpc/replies.js';
import type { Packet, PacketWriter } from './packets.js';

/** Callers compare with these texts of Nest's. */
const NO_HANDLER = 'There is no matching message handler defined in the remote service.';
const INTERNAL_ERROR = 'Internal server error';

/** Writes the replies to requests, packet for packet as Nest's own server does. */
export class PacketReplier implements Replier {
  constructor(
    private readonly runtime: Runtime,
    private readonly writer: PacketWriter,
  ) {}

  answer(request: Message, result: unknown): Promise<void> {
    return isObservable(result) ? this.answerSeries(request, result) : this.answerLast(request, result);
  }

  /** Sends each value, and marks the end. If the series fails, it sends the values so far and throws that error. */
  private async answerSeries(request: Message, values: Observable<unknown>): Promise<void> {
    // A value waits for one tick, so that the last can carry the mark. Some callers read only one reply.
    let held: Packet | undefined;
    let sending: Promise<unknown> = Promise.resolve();
    const unsent: unknown[] = [];
    const flush = (): void => {
      if (held && unsent.length === 0) {
        const sent = this.send(request, held).catch((error: unknown) => unsent.push(error));
        sending = sending.then(() => sent);
      }
      held = undefined;
    };
    const hold = (response: unknown): void => {
      // Without its value the packet would be `{}`, which Nest takes for the value.
      if (response === undefined) return;
      flush();
      held = { response };
      process.nextTick(flush);
    };
    try {
      await readSeries(values.pipe(tap(hold)), request.signal);
      const last = held;
      held = undefined;
      await sending;
      if (unsent.length > 0) throw new UnsentReply(unsent[0]);
      await this.answerLast(request, last?.response);
    } finally {
      flush();
      await sending;
    }
  }

  private async answerLast(request: Message, response: unknown): Promise<void> {
    request.throwIfAborted();
    try {
      await this.send(
        request,
        response === undefined ? { isDisposed: true } : { response, isDisposed: true },
      );
    } catch (cause) {
      throw new UnsentReply(cause);
    }
    deliveryOf(request).replied = true;
  }

  /** Ends the series with the error that Nest has made for the caller. */
  async fail(request: Message, err: unknown): Promise<void> {
    await this.send(request, { err, isDisposed: true });
    deliveryOf(request).replied = true;
  }

  /** For a failure that Nest has not described. Only this library's own errors are shown to the caller. */
  async refuse(request: Message, error: unknown): Promise<boolean> {
    const own =
      error instanceof AmqpError && ['UNDECODABLE', 'LIMIT_EXCEEDED', 'HANDLER_TIMEOUT'].includes(error.code);
    const noHandler = error instanceof AmqpError && error.code === 'NO_HANDLER';
    try {
      await this.fail(
        request,
        noHandler ? NO_HANDLER : { status: 'error', message: own ? error.message : INTERNAL_ERROR },
      );
      return true;
    } catch (cause) {
      this.runtime.log.warn(
        `${describeMessage(request)} failed, and its caller cannot be told: ${reasonOf(cause)}`,
      );
      return false;
    }
  }

  private async send(request: Message, packet: Packet): Promise<void> {
    const { publisher, log } = this.runtime;
    const address = request.replyTo!;
    const { pipeline, body } = this.writer.prepare(packet, {
      // On direct reply-to a confirm would prove nothing.
      confirm: !isDirectReplyAddress(address),
      persistent: request.deliveryMode === 2,
      headers: request.replyHeaders,
    });
    const reply = publisher.draft(pipeline, request.route, body);
    reply.routingKey = address;
    correlate(reply, request.correlationId, pipeline);
    try {
      await publisher.send(reply);
    } catch (error) {
      if (!(error instanceof PublishError) || error.code !== 'UNROUTABLE') throw error;
      log.trouble(
        `reply ${address}`,
        `${describeMessage(request)} was handled, but its reply queue has gone.`,
        'warn',
      );
    }
  }
}

/** The handler has not failed, but what it returned cannot be sent. */
export class UnsentReply extends AmqpError {
  constructor(cause: unknown) {
    super('REPLY_FAILED', `The reply cannot be sent: ${reasonOf(cause)}`, { cause });
  }
}
