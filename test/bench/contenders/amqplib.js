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
  await channel.consume(queue, async (message) => {
    await onMessage(message, channel);
    channel.ack(message);
  });
  return { close: () => channel.close().then(() => connection.close()) };
}

export function consumer({ handle, ...options }) {
  return subscribe(options, (message) => handle(fromJson(message.content)));
}

export async function rpc({ handle, ...options }) {
  const server = await subscribe(options, async ({ content, properties }, channel) => {
    const reply = toJson(await handle(fromJson(content)));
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

/** Acks each message when its copy is confirmed. It parses nothing, and adds no header. */
async function mover({ url, prefetch }) {
  const [reader, writer] = await Promise.all([connect(url), connect(url)]);
  const [source, target] = await Promise.all([reader.createChannel(), writer.createConfirmChannel()]);
  await source.prefetch(prefetch);
  const move = (from, to, onMoved) =>
    source.consume(from, (message) => {
      target.sendToQueue(to, message.content, { ...message.properties, mandatory: true }, (error) => {
        if (error) throw error;
        source.ack(message);
        onMoved();
      });
    });
  const close = () => source.close().then(() => Promise.all([reader.close(), writer.close()]));
  return { move, source, close };
}

export async function parker({ queue, ...options }) {
  const { move, close } = await mover(options);
  let parked = 0;
  await move(queue, `${queue}.error`, () => parked++);
  return { parked: () => parked, close };
}

export async function replayer({ queue, ...options }) {
  const { move, source, close } = await mover(options);
  async function replay(count) {
    let left = count;
    let finish;
    const finished = new Promise((resolve) => (finish = resolve));
    const { consumerTag } = await move(`${queue}.error`, queue, () => --left === 0 && finish());
    await finished;
    await source.cancel(consumerTag);
  }
  return { replay, close };
}
