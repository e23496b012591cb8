// What a broker holds, as JSON, and the way back.
import { connect, Field, type Channel } from 'nestjs-amqp-broker/client';
import { exactField } from '../../lib/protocol/field.js';

/** A value that JSON has no form for, or that has a wire type of its own, becomes `{ $type, value }`. */
export function toJson(value, field?: Field) {
  if (value instanceof Field) field = value;
  if (field) return { $type: field.type, value: toJson(field.value) };
  if (value instanceof Uint8Array) return { $type: 'bytes', value: Buffer.from(value).toString('hex') };
  if (value instanceof Date) return { $type: 'date', value: value.toISOString() };
  if (typeof value === 'bigint') return { $type: 'bigint', value: String(value) };
  if (value === null || typeof value !== 'object') return value;
  const convert = (key, item) => toJson(item, exactField(value, key, item));
  if (Array.isArray(value)) return value.map((item, index) => convert(index, item));
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, convert(key, item)]));
}

export function fromJson(json) {
  if (json === null || typeof json !== 'object') return json;
  if (Array.isArray(json)) return json.map(fromJson);
  if (json.$type === 'bytes') return Buffer.from(json.value, 'hex');
  if (json.$type === 'date') return new Date(json.value);
  if (json.$type === 'bigint') return BigInt(json.value);
  if (json.$type) return new Field(json.$type, fromJson(json.value));
  return Object.fromEntries(Object.entries(json).map(([key, item]) => [key, fromJson(item)]));
}

export async function onChannel<T>(url: string, work: (channel: Channel) => Promise<T>): Promise<T> {
  const connection = await connect(url);
  try {
    return await work(await connection.openChannel({ confirm: true }));
  } finally {
    await connection.close();
  }
}

/** Removes the messages of a queue, and resolves with them as JSON. */
export async function takeMessages(channel: Channel, queue: string) {
  const messages: object[] = [];
  for (let delivery; (delivery = await channel.get(queue, { noAck: true }));) {
    const { exchange, routingKey, body } = delivery;
    const properties = toJson(delivery.properties);
    // A quorum queue adds these on the way out.
    for (const name of ['x-delivery-count', 'x-acquired-count']) delete properties.headers?.[name];
    messages.push({ queue, exchange, routingKey, properties, body: body.toString('base64') });
  }
  return messages;
}

/** Everything on a private RabbitMQ node. Its queues are empty afterwards. */
export async function takeSnapshot(node) {
  const definitions = JSON.parse(await node.ctl('export_definitions', '-'));
  const sorted = (list, ...keys: string[]) =>
    list
      .map((item) => Object.fromEntries(keys.map((key) => [key, item[key]])))
      .sort((a, b) => JSON.stringify(a).localeCompare(JSON.stringify(b), 'en', { numeric: true }));
  const queues = sorted(definitions.queues, 'name', 'durable', 'auto_delete', 'arguments');
  const messages: object[] = [];
  await onChannel(node.url, async (channel) => {
    for (const { name } of queues) messages.push(...(await takeMessages(channel, name)));
  });
  return {
    broker: `RabbitMQ ${definitions.rabbit_version}`,
    messages,
    queues,
    exchanges: sorted(
      // RabbitMQ 4.3 exports one of its own.
      definitions.exchanges.filter(({ name }) => !name.startsWith('amq.')),
      'name',
      'type',
      'durable',
      'auto_delete',
      'internal',
      'arguments',
    ),
    bindings: sorted(
      definitions.bindings,
      'source',
      'destination',
      'destination_type',
      'routing_key',
      'arguments',
    ),
  };
}

export function declareSnapshot(url: string, { exchanges, queues, bindings }) {
  const optionsOf = (one) => ({
    durable: one.durable,
    autoDelete: one.auto_delete,
    arguments: one.arguments,
  });
  return onChannel(url, async (channel) => {
    for (const one of exchanges) {
      await channel.declareExchange(one.name, one.type, { ...optionsOf(one), internal: one.internal });
    }
    for (const one of queues) await channel.declareQueue(one.name, optionsOf(one));
    for (const one of bindings) {
      const bind = one.destination_type === 'queue' ? 'bindQueue' : 'bindExchange';
      await channel[bind](one.destination, one.source, one.routing_key, one.arguments);
    }
  });
}

/** Publishes messages the way they came, and so into the queues where they were found. */
export function putMessages(url: string, messages, extra = {}) {
  return onChannel(url, async (channel) => {
    for (const { exchange, routingKey, properties, body } of messages) {
      const options = { ...fromJson(properties), ...extra, mandatory: true };
      await channel.publish(exchange, routingKey, Buffer.from(body, 'base64'), options);
    }
  });
}

export function deleteSnapshot(url: string, { exchanges, queues }) {
  return onChannel(url, async (channel) => {
    for (const { name } of queues) await channel.deleteQueue(name);
    for (const { name } of exchanges) await channel.deleteExchange(name);
  });
}
