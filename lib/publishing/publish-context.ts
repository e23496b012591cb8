import { ignore } from '../common/thrown.js';
import { Watched, type Watchdog } from '../common/watchdog.js';
import type { PublishOptions } from '../config/route-options.js';
import type { Message } from '../pipeline/message.js';
import type { Layer, Step } from '../pipeline/plug.js';
import { publishFailure, type Deadline, type EncodedMessage } from '../pool/pending-publish.js';
import type { PublishBudget } from '../pool/publish-budget.js';

/** Takes a finished message in place of its route's usual channel. */
export type Carrier = (encoded: EncodedMessage, deadline: Deadline, message: Message) => void | Promise<void>;

/** Where a publish with the `outbox` option goes. */
export interface OutboxEntrance {
  /** To be called within the call of the publish. It starts `publish` with a carrier, which also takes over the `delay`. */
  store(route: string, options: PublishOptions, publish: (to: Carrier) => Promise<Message>): Promise<Message>;
  /** Called for each publish that does not set the `outbox` option. */
  bypassed(route: string): void;
}

/** What the publisher remembers about a message while it is in the pipeline. */
export class PublishContext {
  handedOver = false;
  /** When a plug first made the publish wait. */
  heldSince: number | undefined = undefined;
  /** Gives back the share of the budget that the publish takes while it waits in a plug. */
  endHold: (() => void) | undefined = undefined;

  constructor(
    readonly options: PublishOptions & Deadline,
    readonly step: Step,
    /** The body as the caller gave it. */
    readonly body: unknown,
    /** The body as it entered the pipeline: bytes are a copy. */
    readonly snapshot: unknown,
    readonly carrier: Carrier | undefined,
  ) {}
}

export function publishContextOf(message: Message): PublishContext {
  return message.ownerOf(PublishContext)!;
}

/** The time that is left. It is rounded, so that many publishes can share a timer. */
export function remaining({ timeout, signal, failFast }: Deadline, since: number): Deadline {
  const spent = Math.round((performance.now() - since) / 20) * 20;
  return { timeout: Math.max(1, timeout - spent), signal, failFast };
}

export function deadlineOf({ options, heldSince }: PublishContext): Deadline {
  return heldSince === undefined ? options : remaining(options, heldSince);
}

/** A wait that comes before a message is sent, and that its timeout and its signal end. */
export class PreSendWait extends Watched {
  constructor(
    private readonly target: { exchange: string; routingKey: string },
    private readonly why: () => string,
    private readonly fail: (error: Error) => void,
  ) {
    super();
  }

  watch(watchdog: Watchdog, { timeout, signal }: Deadline): void {
    if (signal?.aborted) this.abort(signal.reason);
    else watchdog.watch(this, timeout, signal);
  }

  expire(): void {
    this.fail(publishFailure(this.target, 'PUBLISH_TIMEOUT', this.why()));
  }

  abort(reason: unknown): void {
    this.fail(publishFailure(this.target, 'PUBLISH_ABORTED', 'its signal aborted', false, reason));
  }

  override cutShort(): void {
    this.fail(publishFailure(this.target, 'CLOSED', 'the broker has been shut down'));
  }
}

/** Extends a publish's timeout and signal over the time that it spends in plugs, and has a shutdown wait for it. */
export function plugDeadline(budget: PublishBudget): Layer {
  const { watchdog } = budget;
  return (next) => (message) => {
    const result = next(message);
    const publishing = publishContextOf(message);
    if (!result || publishing.handedOver) return result;
    publishing.heldSince = performance.now();
    // A publish that waits behind an earlier publish is serialized already, so the size of its body is known.
    const { body } = message;
    const held = {
      size: typeof body === 'string' ? body.length : ArrayBuffer.isView(body) ? body.byteLength : 0,
    };
    const full = budget.refusal(held);
    if (full) {
      const error = publishFailure(message, 'PUBLISH_BUFFER_FULL', full);
      message.abort(error);
      result.catch(ignore);
      throw error;
    }
    budget.add(held);
    publishing.endHold = () => {
      publishing.endHold = undefined;
      budget.remove(held);
    };
    const published = new Promise<void>((resolve, reject) => {
      const why = (): string => `it was still in its pipeline after ${publishing.options.timeout} ms`;
      const wait = new PreSendWait(message, why, (error) => {
        // From here on, only the channel knows whether the message was sent.
        if (publishing.handedOver) return;
        publishing.endHold?.();
        message.abort(error);
        reject(error);
      });
      wait.watch(watchdog, publishing.options);
      void result.then(resolve, reject).then(() => {
        publishing.endHold?.();
        watchdog.release(wait);
      });
    });
    return budget.expect(published);
  };
}
