import { once } from 'node:events';
import { Connection } from 'rabbitmq-client';
import {
  frameMaxFor,
  publishOptions,
  queueOptions,
  replyOptions,
  requestOptions,
  RPC_TIMEOUT,
} from '../wire.js';

const connect = ({ url, size }) => new Connection({ url, noDelay: true, frameMax: frameMaxFor(size) });

export async function publisher({ queue, ...options }) {
  const connection = connect(options);
  const sender = connection.createPublisher({ confirm: true });
  function send(body) {
    const envelope = publishOptions();
    envelope.routingKey = queue;
    return sender.send(envelope, body);
  }
  return { send, close: () => sender.close().then(() => connection.close()) };
}

async function subscribe({ queue, prefetch, ...options }, onMessage) {
  const connection = connect(options);
  const subscription = connection.createConsumer(
    { queue, queueOptions: queueOptions(options.queueType), qos: { prefetchCount: prefetch } },
    onMessage,
  );
  await once(subscription, 'ready');
  return { close: () => subscription.close().then(() => connection.close()) };
}

export function consumer({ handle, ...options }) {
  return subscribe(options, (message) => handle(message.body));
}

export async function rpc({ handle, ...options }) {
  const server = await subscribe(options, async (message, reply) =>
    reply(await handle(message.body), replyOptions(message.correlationId)),
  );
  const connection = connect(options);
  const client = connection.createRPCClient({ timeout: RPC_TIMEOUT });
  async function send(body) {
    const envelope = requestOptions();
    envelope.routingKey = options.queue;
    return (await client.send(envelope, body)).body;
  }
  return { send, close: () => Promise.all([server.close(), client.close().then(() => connection.close())]) };
}
