import type { Message } from './message.js';

/** What happens to a message. */
export type MessageEvent =
  /** `settled` follows every delivery that the broker was given an answer for; `message.status` says which. */
  | { type: 'published' | 'settled'; message: Message }
  | { type: 'returned'; exchange: string; routingKey: string; messageId: string | undefined }
  | { type: 'retried'; message: Message; error: unknown; delay: number }
  | { type: 'parked'; message: Message; error: unknown; errorQueue: string };

/** An attempt has failed. It is emitted in the delivery's async context, before the message is retried or parked. */
export interface FailedEvent {
  type: 'failed';
  message: Message;
  error: unknown;
}
