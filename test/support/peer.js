import amqplib from 'amqplib';
import { uniqueName } from './names.js';
import { until } from './wait.js';

/** A retry queue has an exchange of its own name, and a queue that has retries has one that leads back to it. */
async function deleteWithSideQueues(channel, queue) {
  await channel.deleteQueue(queue);
  if (/\.retry\.\d+$/.test(queue)) return channel.deleteExchange(queue);
  if (/nest-delay\.|\.error$/.test(queue) || Buffer.byteLength(`${queue}.retry.1000`) > 255) return;
  await channel.deleteQueue(`${queue}.error`);
  await channel.deleteExchange(`${queue}.retry.due`);
  await deleteWithSideQueues(channel, `${queue}.retry.1000`);
}

/** Connects amqplib, as an independent witness of what is on the broker. */
export async function connectPeer(url, socketOptions = {}) {
  const connection = await amqplib.connect(url, { noDelay: true, ...socketOptions });
  const queues = new Set();
  const exchanges = new Set();
  let connected = true;
  // amqplib also rejects the call that failed; an 'error' event with no listener would end the process.
  connection.on('error', () => {}).on('close', () => (connected = false));

  async function confirmChannel() {
    return (await connection.createConfirmChannel()).on('error', () => {});
  }

  /** Runs `work` on a channel of its own, so that a refusal harms no other call. */
  async function withChannel(work) {
    const channel = await confirmChannel();
    let open = true;
    channel.on('close', () => (open = false));
    try {
      return await work(channel);
    } finally {
      if (open) await channel.close();
    }
  }

  function tracked(names, prefix) {
    const name = uniqueName(prefix);
    names.add(name);
    return name;
  }

  const peer = {
    connection,
    channel: await confirmChannel(),
    confirmChannel,
    withChannel,
    /** A unique name whose queue, with its error queue and first default retry queue, `close` deletes. Declares nothing. */
    queueName: (prefix = 'queue') => tracked(queues, prefix),
    /** A unique name whose exchange `close` deletes. Declares nothing. */
    exchangeName: (prefix = 'exchange') => tracked(exchanges, prefix),
    /** Has `close` delete these queues too. */
    trackQueues(...names) {
      for (const name of names) queues.add(name);
    },
    /** Has `close` delete the delay queues up to the `longest` wait, and the lanes, such as `queue.jobs` or `exchange.shop`. */
    trackDelays(naming, longest, ...lanes) {
      const waits = Array.from({ length: 28 }, (_, power) => 16 * 2 ** power).filter(
        (wait) => wait <= longest,
      );
      const levels = waits.map((wait) => `2.${wait}`);
      for (const part of ['error', '2.sink', ...levels, ...lanes.map((lane) => `2.${lane}`)])
        queues.add(naming(`nest-delay.${part}`));
      for (const part of ['error', 'due', '2.lanes', '2.leave', '2.nowhere', ...levels])
        exchanges.add(naming(`nest-delay.${part}`));
    },
    /** Has `close` delete these exchanges too. */
    trackExchanges(...names) {
      for (const name of names) exchanges.add(name);
    },
    /** Declares a durable queue with a unique name, and resolves with the name. */
    async declareQueue(prefix = 'queue', options = {}) {
      const name = peer.queueName(prefix);
      await withChannel((channel) => channel.assertQueue(name, options));
      return name;
    },
    /** Publishes to a queue and waits for the confirm. Bytes and text go as they are, the rest as JSON. */
    send: (queue, body, options = {}) =>
      withChannel((channel) => {
        const raw = typeof body === 'string' || ArrayBuffer.isView(body);
        channel.sendToQueue(queue, Buffer.from(raw ? body : JSON.stringify(body)), options);
        return channel.waitForConfirms();
      }),
    /** The number of ready messages. Rejects if there is no such queue. */
    depth: async (queue) => (await withChannel((channel) => channel.checkQueue(queue))).messageCount,
    consumerCount: async (queue) => (await withChannel((channel) => channel.checkQueue(queue))).consumerCount,
    /** Removes and returns the messages that are ready now. */
    drain: (queue) =>
      withChannel(async (channel) => {
        const messages = [];
        for (let message; (message = await channel.get(queue, { noAck: true }));) messages.push(message);
        return messages;
      }),
    /** Waits until the queue exists and holds at least `count` messages, then drains it. */
    async take(queue, count = 1) {
      let depth = 0;
      await until(
        async () => (depth = await peer.depth(queue)) >= count,
        () => `${count} message(s) in ${queue}, which has ${depth}`,
        { interval: 25 },
      );
      return peer.drain(queue);
    },
    /** Deletes what was named through this peer, and disconnects. */
    async close() {
      if (!connected) return;
      try {
        await withChannel(async (channel) => {
          for (const queue of queues) await deleteWithSideQueues(channel, queue);
          for (const exchange of exchanges) await channel.deleteExchange(exchange);
        });
      } finally {
        if (connected) await connection.close();
      }
    },
  };
  return peer;
}
