import amqplib from 'amqplib';
import { connect } from '../../lib/client/index.js';

// A driver opens a connection whose channels have the methods of our client's, and two more:
// `refusal`, a promise of "code text" from the broker's close, and `returned`, the returns so far.

export async function ourClient({ url, transport }) {
  const connection = await connect(url, { transport });
  return {
    version: String(connection.serverProperties.version),
    close: () => connection.close(),
    async openChannel(options) {
      const channel = await connection.openChannel(options);
      const returned = [];
      channel.on('return', (message) => returned.push(message));
      const refusal = channel.closed.then((error) => error?.message.replace(/.*? with (\d{3}):? /, '$1 '));
      return Object.assign(channel, { returned, refusal });
    },
  };
}

export async function amqplibClient({ url }) {
  const connection = await amqplib.connect(url, { noDelay: true });
  const lost = firstError(connection);
  let open = true;
  connection.on('close', () => (open = false));
  return {
    version: connection.connection.serverProperties.version,
    close: async () => open && connection.close(),
    async openChannel({ confirm = false } = {}) {
      return adapt(
        await (confirm ? connection.createConfirmChannel() : connection.createChannel()),
        confirm,
        lost,
      );
    },
  };
}

function firstError(emitter) {
  return new Promise((resolve) =>
    emitter.on('error', (error) =>
      resolve(`${error.code} ${/with message "(.*)"$/s.exec(error.message)?.[1]}`),
    ),
  );
}

function toDelivery({ fields, properties, content }) {
  return { ...fields, properties, body: content };
}

function adapt(channel, confirm, lost) {
  const returned = [];
  channel.on('return', (message) => returned.push(toDelivery(message)));
  const tagged = (deliveryTag) => ({ fields: { deliveryTag } });
  // amqplib has no API for transactions, but it knows their methods.
  const tx = (methodId) => () => channel.rpc((90 << 16) | methodId, {}, (90 << 16) | (methodId + 1));
  const same = [
    'bindQueue',
    'unbindQueue',
    'bindExchange',
    'unbindExchange',
    'deleteExchange',
    'cancel',
    'recover',
    'close',
  ];
  return {
    ...Object.fromEntries(same.map((name) => [name, (...args) => channel[name](...args)])),
    returned,
    refusal: Promise.race([firstError(channel), lost]),
    declareExchange: (name, type, options = {}) =>
      options.passive ? channel.checkExchange(name) : channel.assertExchange(name, type, options),
    declareQueue: (name, options = {}) =>
      options.passive
        ? channel.checkQueue(name)
        : channel.assertQueue(name, { durable: !options.exclusive, ...options }),
    deleteQueue: async (name, options) => (await channel.deleteQueue(name, options)).messageCount,
    purgeQueue: async (name) => (await channel.purgeQueue(name)).messageCount,
    publish: (exchange, key, body, options = {}) =>
      new Promise((resolve, reject) => {
        channel.publish(exchange, key, Buffer.from(body), options, (error) => {
          if (error) reject(error);
          else resolve();
        });
        if (!confirm) resolve();
      }),
    qos: (count, { global } = {}) => channel.prefetch(count, global),
    get: (name, options) =>
      channel.get(name, options).then((message) => (message ? toDelivery(message) : null)),
    consume: async (name, onMessage, options = {}) =>
      (
        await channel.consume(
          name,
          (message) => (message ? onMessage(toDelivery(message)) : options.onCancel()),
          options,
        )
      ).consumerTag,
    ack: (tag, { multiple } = {}) => channel.ack(tagged(tag), multiple),
    nack: (tag, { multiple, requeue } = {}) => channel.nack(tagged(tag), multiple, requeue),
    reject: (tag, { requeue } = {}) => channel.reject(tagged(tag), requeue),
    enableTransactions: tx(10),
    commit: tx(20),
    rollback: tx(30),
  };
}
