// What every contender puts on the wire.
import { randomUUID } from 'node:crypto';

export const APP_NAME = 'bench';
export const REPLY_QUEUE = 'amq.rabbitmq.reply-to';
export const RPC_TIMEOUT = 30_000;
/** The `pattern` in the envelope of @nestjs/microservices. */
export const NEST_PATTERN = 'bench';
/** In the case with failures. The retries wait longer than any run takes. */
export const FAILING_EVERY = 10;
export const RETRY_DELAY = 3_600_000;
/** Ids start here so that they have one width, and every body one size. */
export const FIRST_ID = 100_000_000;

/** Returns a function from an index to an object whose JSON is `size` bytes long. */
export function bodies(size) {
  const build = (id, note) => ({ id, customer: 'ada@example.com', total: 129.95, paid: true, note });
  const padding = size - JSON.stringify(build(FIRST_ID, '')).length;
  if (padding < 0) throw new Error(`A body cannot be smaller than ${size - padding} bytes`);
  const note = Buffer.alloc(padding, 'lorem ipsum ').toString();
  return (index) => build(FIRST_ID + index, note);
}

export const toJson = (body) => Buffer.from(JSON.stringify(body));
export const fromJson = (bytes) => JSON.parse(bytes.toString());

/** The properties and flags of our default publish, under the names that most clients use. */
export function publishOptions() {
  return {
    contentType: 'application/json',
    deliveryMode: 2,
    messageId: randomUUID(),
    timestamp: Math.floor(Date.now() / 1000),
    appId: APP_NAME,
    mandatory: true,
  };
}

/** Those of our default request, less `replyTo` and `correlationId`. Neither it nor its reply is confirmed. */
export function requestOptions() {
  const options = publishOptions();
  options.expiration = String(RPC_TIMEOUT);
  return options;
}

/** Those of our reply. */
export function replyOptions(correlationId) {
  const options = publishOptions();
  options.mandatory = false;
  options.correlationId = correlationId;
  return options;
}

/** Those of a message that we have parked. */
export const parkedHeaders = (queue) => ({
  'retry-attempt': 1,
  'original-exchange': '',
  'original-routing-key': queue,
  'original-queue': queue,
  'error-name': 'PermanentError',
  'error-message': 'It is sold out',
  'error-stack': 'PermanentError: It is sold out\n    at Shop.reserve (file:///app/dist/shop.js:31:13)',
  'error-time': new Date().toISOString(),
});

/** For clients that declare the queue which they consume from. */
export const queueOptions = (queueType = 'classic') => ({
  durable: true,
  arguments: { 'x-queue-type': queueType },
});

/** For clients whose frames are 8 KiB by default: the broker's frame size, where a body needs it. */
export const frameMaxFor = (size) => (size > 8000 ? 131_072 : 8192);
