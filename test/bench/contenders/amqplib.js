import amqplib from 'amqplib';
import { PendingCalls } from '../pending-calls.js';
import { fromJson, publishOptions, REPLY_QUEUE, replyOptions, requestOptions, toJson } from '../wire.js';

const connect = (url) => amqplib.connect(url, { noDelay: true });

export async function publisher({ url, queue }) {
  const connection = await connect(url);
  const channel = await connection.createConfirmChannel();
  const send = (body) =>
    new Promise((resolve, reject) => {
      channel.sendToQueue(queue, toJson(body), publishOptions(), (error) =>
        error ? reject(error) : resolve(),
      );
    });
  return { send, close: () => connection.close() };
}

async function subscribe({ url, queue, prefetch }, onMessage) {
  const connection = await connect(url);
  const channel = await connection.createChannel();
  await channel.prefetch(prefetch);
  await channel.consume(queue, (message) => {
    onMessage(message, channel);
    channel.ack(message);
  });
  return { close: () => channel.close().then(() => connection.close()) };
}

export function consumer({ handle, ...options }) {
  return subscribe(options, (message) => handle(fromJson(message.content)));
}

export async function rpc({ handle, ...options }) {
  const server = await subscribe(options, ({ content, properties }, channel) => {
    const reply = toJson(handle(fromJson(content)));
    channel.sendToQueue(properties.replyTo, reply, replyOptions(properties.correlationId));
  });
  const connection = await connect(options.url);
  const channel = await connection.createChannel();
  const calls = new PendingCalls();
  const onReply = ({ content, properties }) => calls.finish(properties.correlationId, fromJson(content));
  await channel.consume(REPLY_QUEUE, onReply, { noAck: true });
  const send = (body) =>
    calls.start((correlationId) => {
      const properties = requestOptions();
      properties.replyTo = REPLY_QUEUE;
      properties.correlationId = correlationId;
      channel.sendToQueue(options.queue, toJson(body), properties);
    });
  return { send, close: () => Promise.all([server.close(), connection.close()]) };
}
