// The low-level API, which its sessions are built on.
import { AMQPClient } from '@cloudamqp/amqp-client';
import { PendingCalls } from '../pending-calls.js';
import { frameMaxFor, publishOptions, REPLY_QUEUE, replyOptions, requestOptions, toJson } from '../wire.js';

const bodyOf = (message) => JSON.parse(message.bodyToString());

async function connect({ url, size }) {
  const client = await new AMQPClient(`${url}?frameMax=${frameMaxFor(size)}`).connect();
  // It has no option for this.
  client.socket.setNoDelay(true);
  return { channel: await client.channel(), close: () => client.close() };
}

function publish(channel, queue, body, options) {
  options.timestamp = new Date(options.timestamp * 1000);
  return channel.basicPublish('', queue, toJson(body), options, options.mandatory);
}

export async function publisher({ queue, ...options }) {
  const { channel, close } = await connect(options);
  await channel.confirmSelect();
  return { send: (body) => publish(channel, queue, body, publishOptions()), close };
}

async function subscribe({ queue, prefetch, ...options }, onMessage) {
  const { channel, close } = await connect(options);
  await channel.basicQos(prefetch);
  await channel.basicConsume(queue, { noAck: false }, onMessage);
  return { close: () => channel.close().then(close) };
}

export function consumer({ handle, ...options }) {
  return subscribe(options, async (message) => {
    await handle(bodyOf(message));
    return message.ack();
  });
}

export async function rpc({ handle, ...options }) {
  const server = await subscribe(options, async (message) => {
    const { replyTo, correlationId } = message.properties;
    await publish(message.channel, replyTo, await handle(bodyOf(message)), replyOptions(correlationId));
    await message.ack();
  });
  const { channel, close } = await connect(options);
  const calls = new PendingCalls();
  await channel.basicConsume(REPLY_QUEUE, { noAck: true }, (reply) =>
    calls.finish(reply.properties.correlationId, bodyOf(reply)),
  );
  const send = (body) =>
    calls.start((correlationId, reject) => {
      const properties = requestOptions();
      properties.replyTo = REPLY_QUEUE;
      properties.correlationId = correlationId;
      publish(channel, options.queue, body, properties).catch(reject);
    });
  return { send, close: () => Promise.all([server.close(), close()]) };
}
