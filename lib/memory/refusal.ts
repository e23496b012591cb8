import { AmqpError } from '../protocol/errors.js';
import { ReplyCode } from '../protocol/frames.js';

type Reason = keyof typeof ReplyCode;
const TEXT_MAX = 255;

/** What the broker answers with a close method: of the channel for codes 403 to 406, else of the connection. */
export class Refusal extends AmqpError {
  readonly replyCode: number;

  constructor(reason: Reason, detail: string) {
    super('REFUSED', shorten(`${reason.replace(/[A-Z]/g, '_$&').toUpperCase()} - ${detail}`));
    this.replyCode = ReplyCode[reason];
  }

  get closesConnection(): boolean {
    return this.replyCode < ReplyCode.accessRefused || this.replyCode > ReplyCode.preconditionFailed;
  }
}

export function precondition(detail: string): Refusal {
  return new Refusal('preconditionFailed', detail);
}

/**
 * Refuses a feature that RabbitMQ has and this broker lacks. The refusal closes only the channel, so a client does not
 * reconnect for ever.
 */
export function notModelled(feature: string): Refusal {
  return precondition(`MemoryBroker does not model ${feature}; test this against RabbitMQ`);
}

function shorten(whole: string): string {
  const text = whole.toWellFormed();
  if (Buffer.byteLength(text) <= TEXT_MAX) return text;
  const { read } = new TextEncoder().encodeInto(text, new Uint8Array(TEXT_MAX - 3));
  return `${text.slice(0, read)}...`;
}
