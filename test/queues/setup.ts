import { errorQueueArguments } from '../../lib/pipeline/stored-format.js';

export const range = (length, start = 0) => Array.from({ length }, (_, index) => start + index);
export const bodiesOf = (messages) => messages.map(({ body }) => body);
export const contentsOf = (messages) => messages.map(({ content }) => JSON.parse(content.toString()));

/** Publishes JSON bodies through amqplib, and waits for their confirms. */
export async function fill(witness, queue, bodies, optionsOf = (_body) => ({})) {
  for (const body of bodies) {
    const options = { contentType: 'application/json', ...optionsOf(body) };
    witness.channel.sendToQueue(queue, Buffer.from(JSON.stringify(body)), options);
  }
  await witness.channel.waitForConfirms();
}

/** Declares a queue, and its error queue the way the library does. */
export async function withErrorQueue(witness, type = 'classic') {
  const queue = await witness.declareQueue('queue', { arguments: { 'x-queue-type': type } });
  await witness.channel.assertQueue(`${queue}.error`, { arguments: errorQueueArguments(type !== 'classic') });
  return queue;
}

export function parkedHeaders(queue, headers = {}) {
  return {
    'retry-attempt': 4,
    'original-exchange': 'shop',
    'original-routing-key': 'order.placed',
    'original-queue': queue,
    'error-name': 'Error',
    'error-message': 'It failed',
    'error-time': '2024-05-01T10:00:00.000Z',
    ...headers,
  };
}
