import { describeTarget, type Unconfirmed } from '../client/confirms.js';
import { PublishError, type PublishErrorCode } from '../client/errors.js';
import { ignore } from '../common/thrown.js';
import { Watched } from '../common/watchdog.js';
import type { Body } from '../protocol/frame-writer.js';
import type { Properties } from '../protocol/properties.js';
import type { Sized } from './publish-budget.js';

/** A message that is ready for the wire. */
export interface EncodedMessage extends Sized {
  exchange: string;
  routingKey: string;
  properties: Properties;
  body: Body;
  mandatory: boolean;
}

/** How long a publish may wait. */
export interface Deadline {
  timeout: number;
  signal?: AbortSignal | undefined;
  failFast?: boolean | undefined;
}

export interface PublishOwner {
  readonly obstacle: string | undefined;
  answered(publish: PendingPublish, error: PublishError | undefined): void;
  abandon(publish: PendingPublish, error: PublishError): void;
}

/** One publish, from the moment a channel takes it until its caller has the answer. */
export class PendingPublish extends Watched implements Unconfirmed {
  readonly exchange: string;
  readonly routingKey: string;
  readonly properties: Properties;
  readonly size: number;
  readonly headerSize: number | undefined;
  readonly mandatory: boolean;
  body: Body;
  sent = false;
  /** The publish was sent on the current channel, and awaits its answer. */
  inFlight = false;
  /** An earlier send got no answer. Whatever happens next, the message may have arrived. */
  mayHaveArrived = false;
  /** The publish was in flight when the broker refused something, and is to be sent again on its own. */
  resendAlone = false;
  /** The last send has ended with the broker closing the whole connection, as it does over some publishes. */
  metClosing = false;
  done = false;
  resolve: () => void = ignore;
  reject: (error: PublishError) => void = ignore;

  constructor(
    private readonly owner: PublishOwner,
    encoded: EncodedMessage,
    readonly limits: Deadline,
  ) {
    super();
    this.exchange = encoded.exchange;
    this.routingKey = encoded.routingKey;
    this.properties = encoded.properties;
    this.size = encoded.size;
    this.headerSize = encoded.headerSize;
    this.mandatory = encoded.mandatory;
    this.body = encoded.body;
  }

  confirmed(error: PublishError | undefined): void {
    this.owner.answered(this, error);
  }

  expire(): void {
    const why =
      this.owner.obstacle ?? (this.sent ? 'the broker did not answer' : 'earlier publishes are unanswered');
    this.giveUp('PUBLISH_TIMEOUT', `no confirm within ${this.limits.timeout} ms; ${why}`);
  }

  abort(reason: unknown): void {
    this.giveUp('PUBLISH_ABORTED', 'its signal aborted', reason);
  }

  giveUp(code: PublishErrorCode, why: string, cause?: unknown): void {
    this.owner.abandon(this, publishFailure(this, code, why, this.sent, cause));
  }
}

/** The error for a publish that the broker has not answered. */
export function publishFailure(
  target: { exchange: string; routingKey: string },
  code: PublishErrorCode,
  why: string,
  sent = false,
  cause?: unknown,
): PublishError {
  const fate = sent ? 'It may have arrived, so sending it again may duplicate it.' : 'It was not sent.';
  const message = `Publishing to ${describeTarget(target)} failed: ${why.replace(/\.$/, '')}. ${fate}`;
  return new PublishError(code, sent ? 'unknown' : 'not-sent', message, cause === undefined ? {} : { cause });
}
