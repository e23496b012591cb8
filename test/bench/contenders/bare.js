// The limit for any client: the same bytes on the wire, from frames that are encoded once, with no checks at all.
// It does the JSON, acks a quarter of the prefetch at a time without waiting for the handlers, and relies on confirms and replies coming in order.
import { randomUUID } from 'node:crypto';
import { openLink } from '../bare-link.js';
import { fromJson, publishOptions, REPLY_QUEUE, replyOptions, requestOptions } from '../wire.js';

/** Promises that are resolved in the order they were made. */
class Line {
  #waiting = new Map();
  #made = 0;
  resolved = 0;

  join() {
    return new Promise((resolve) => this.#waiting.set(this.#made++, resolve));
  }

  resolveNext(value) {
    this.#waiting.get(this.resolved)(value);
    this.#waiting.delete(this.resolved++);
  }
}

export async function publisher({ url, queue, size }) {
  const link = await openLink(url);
  const publish = link.publisherOf(queue, publishOptions(), size);
  const confirms = new Line();
  await link.call('confirm.select');
  link.onConfirm = (upTo) => {
    while (confirms.resolved < upTo) confirms.resolveNext();
  };
  function send(body) {
    publish(JSON.stringify(body));
    return confirms.join();
  }
  return { send, close: () => link.close() };
}

async function subscribe({ url, queue, prefetch }, onBody) {
  const link = await openLink(url);
  link.onBody = (bytes) => onBody(fromJson(bytes), link);
  link.acksEvery = prefetch / 4;
  await link.call('basic.qos', { prefetchCount: prefetch });
  await link.call('basic.consume', { queue });
  return link;
}

export async function consumer({ handle, ...options }) {
  const link = await subscribe(options, handle);
  return { close: () => link.close() };
}

export async function rpc({ handle, ...options }) {
  const { url, queue, size } = options;
  const correlationId = randomUUID();
  let reply;
  const server = await subscribe(options, async (body, link) => {
    reply ??= link.publisherOf(link.firstProperties.replyTo, replyOptions(correlationId), size);
    reply(JSON.stringify(await handle(body)));
  });
  const client = await openLink(url);
  const request = client.publisherOf(
    queue,
    { ...requestOptions(), replyTo: REPLY_QUEUE, correlationId },
    size,
  );
  const replies = new Line();
  client.onBody = (bytes) => replies.resolveNext(fromJson(bytes));
  await client.call('basic.consume', { queue: REPLY_QUEUE, noAck: true });
  function send(body) {
    request(JSON.stringify(body));
    return replies.join();
  }
  return { send, close: () => Promise.all([server.close(), client.close()]) };
}
