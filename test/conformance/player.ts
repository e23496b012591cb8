import fc from 'fast-check';
import { ChannelError, PublishError } from '../../lib/client/index.js';

const EXCHANGES = ['x0', 'x1', 'x2'];
const CLASSIC = ['q0', 'q1', 'q2'];
/** Declared once and never deleted: RabbitMQ answers before it has finished that, so results would be a race. */
const QUORUM = 'quorum';
const QUEUES = [...CLASSIC, QUORUM];

const one = (...values) => fc.constantFrom(...values);
const some = (model) => fc.record(model, { requiredKeys: [] });
const step = (op, model = {}) => fc.record({ op: fc.constant(op), ...model });
const [exchange, classic, queue] = [one(...EXCHANGES), one(...CLASSIC), one(...QUEUES)];
const key = one('', 'a', 'b', 'a.b');
const headers = some({ n: one(1, 2, '1'), 'x-t': one(true, false) });
const binding = {
  source: exchange,
  key: fc.oneof(key, one('#', '*', 'a.*', '#.b')),
  args: fc.oneof(
    fc.constant({}),
    some({ 'x-match': one('all', 'any', 'any-with-x'), n: one(1, null), 'x-t': one(true) }),
  ),
};

const declareExchange = (name) =>
  step('declareExchange', {
    name,
    type: one('direct', 'fanout', 'topic', 'headers'),
    autoDelete: one(false, false, true),
    alternate: one(undefined, ...EXCHANGES),
  });
// A queue has a length limit or a dead-letter exchange: with both, one publish would set off a race between queues.
const declareQueue = (name) =>
  fc.oneof(
    step('declareQueue', { name, deadLetterTo: exchange, args: some({ 'x-max-priority': one(2) }) }),
    step('declareQueue', {
      name,
      args: some({
        'x-max-length': one(1, 4, 9),
        'x-max-priority': one(2),
        'x-overflow': one('drop-head', 'reject-publish'),
      }),
    }),
  );
const bindQueue = step('bindQueue', { name: queue, ...binding });
const message = { headers, priority: one(undefined, 1, 5), mandatory: fc.boolean() };
const weighted = [
  [2, declareExchange(exchange)],
  [2, declareQueue(classic)],
  [4, bindQueue],
  [2, step('bindExchange', { name: exchange, ...binding })],
  [2, step('unbind', { index: fc.nat(20) })],
  [1, step('deleteExchange', { name: exchange, ifUnused: fc.boolean() })],
  [1, step('deleteQueue', { name: classic, ifEmpty: fc.boolean() })],
  [1, step('purge', { name: queue })],
  [14, step('publish', { exchange, key, cc: one(undefined, undefined, ['b']), ...message })],
  [8, step('send', { name: queue, ...message })],
  [20, step('get', { name: queue, noAck: one(false, false, false, true) })],
  [
    12,
    step('settle', {
      quorum: one(false, false, true),
      index: fc.nat(20),
      how: one('ack', 'nack', 'reject'),
      requeue: fc.boolean(),
    }),
  ],
  [1, step('settleMany', { index: fc.nat(20), how: one('ack', 'nack') })],
  [1, step('reopen')],
].map(([weight, arbitrary]) => ({ weight, arbitrary }));

/** A random topology, then random steps, then a look at everything that is left. */
export const programs = fc
  .tuple(
    step('declareQuorum', { limit: one(1, 3) }),
    ...EXCHANGES.map((name) => declareExchange(fc.constant(name))),
    ...CLASSIC.map((name) => declareQueue(fc.constant(name))),
    fc.array(bindQueue, { minLength: 6, maxLength: 6 }),
    fc.array(fc.oneof(...weighted), { minLength: 120, maxLength: 120 }),
    fc.constant(QUEUES.map((name) => ({ op: 'drain', name }))),
  )
  .map((parts) => parts.flat());

/** Plays steps against one broker, each to its end, and says what came of them. */
export class Player {
  channels = {};
  /** Unsettled deliveries, by the channel that got them. */
  held = { classic: [], quorum: [] };
  bindings = [];
  published = 0;

  constructor(connection, prefix) {
    this.connection = connection;
    this.named = (name) => name && `${prefix}.${name}`;
  }

  async play(step) {
    for (const role of ['admin', 'classic', 'quorum']) {
      if (!this.channels[role]?.isOpen)
        this.channels[role] = await this.connection.openChannel({ confirm: true });
    }
    try {
      const result = await this[step.op](step, this.channels.admin, this.named(step.name));
      return JSON.stringify(result, comparable);
    } catch (error) {
      if (error instanceof ChannelError || error instanceof PublishError) return error.message;
      throw error;
    }
  }

  async close() {
    const channel = await this.connection.openChannel();
    for (const name of QUEUES) await channel.deleteQueue(this.named(name));
    for (const name of EXCHANGES) await channel.deleteExchange(this.named(name));
    await this.connection.close();
  }

  declareExchange({ type, autoDelete, alternate }, admin, name) {
    return admin.declareExchange(name, type, {
      autoDelete,
      arguments: { 'alternate-exchange': this.named(alternate) },
    });
  }

  declareQueue({ args, deadLetterTo }, admin, name) {
    return admin.declareQueue(name, {
      arguments: { ...args, 'x-dead-letter-exchange': this.named(deadLetterTo) },
    });
  }

  declareQuorum({ limit }, admin) {
    return admin.declareQueue(this.named(QUORUM), {
      arguments: { 'x-queue-type': 'quorum', 'x-delivery-limit': limit },
    });
  }

  bindQueue({ source, key, args }, admin, name) {
    this.bindings.push(['unbindQueue', name, this.named(source), key, args]);
    return admin.bindQueue(name, this.named(source), key, args);
  }

  bindExchange({ source, key, args }, admin, name) {
    this.bindings.push(['unbindExchange', name, this.named(source), key, args]);
    return admin.bindExchange(name, this.named(source), key, args);
  }

  unbind({ index }, admin) {
    const [method, ...args] = this.bindings[index % this.bindings.length];
    return admin[method](...args);
  }

  deleteExchange({ ifUnused }, admin, name) {
    return admin.deleteExchange(name, { ifUnused });
  }

  async deleteQueue({ ifEmpty }, admin, name) {
    // RabbitMQ would pass a late ack on to a new queue of the same name.
    await this.reopen();
    return admin.deleteQueue(name, { ifEmpty });
  }

  purge(step, admin, name) {
    return (step.name === QUORUM ? this.channels.quorum : admin).purgeQueue(name);
  }

  send(step, admin, name) {
    return this.publish({ ...step, exchange: '', key: name }, admin);
  }

  async publish({ exchange, key, cc, headers, priority, mandatory }, admin) {
    const options = { headers: { ...headers, CC: cc }, priority, mandatory };
    await admin
      .publish(this.named(exchange), key, String(++this.published), options)
      .finally(() => this.rest());
  }

  async get(step, admin, name) {
    const role = step.name === QUORUM ? 'quorum' : 'classic';
    await admin.declareQueue(name, { passive: true });
    const delivery = await this.channels[role].get(name, { noAck: step.noAck });
    if (delivery && !step.noAck) this.held[role].push(delivery.deliveryTag);
    return delivery && { ...delivery, body: String(delivery.body) };
  }

  async drain(step, admin, name) {
    const left = [];
    for (let next; (next = await this.get({ ...step, noAck: true }, admin, name));) left.push(next);
    return left;
  }

  async settle({ quorum, index, how, requeue }) {
    const role = quorum ? 'quorum' : 'classic';
    const [tag] = this.held[role].splice(index % this.held[role].length, 1);
    if (tag) this.channels[role][how](tag, { requeue });
    await this.rest();
    return tag;
  }

  async settleMany({ index, how }) {
    const tags = this.held.classic.splice(0, (index % this.held.classic.length) + 1);
    if (tags.length > 0) this.channels.classic[how](tags.at(-1), { multiple: true });
    await this.rest();
    return tags;
  }

  async reopen() {
    await this.channels.classic.close();
    this.channels.classic = await this.connection.openChannel();
    this.held.classic = [];
    await this.rest();
  }

  /** Lets dead letters come to rest: a queue answers only after it has passed on what came before. */
  async rest() {
    await this.channels.classic.qos(0);
    await Promise.all(CLASSIC.map((name) => this.touch(name)));
  }

  async touch(name) {
    if (!this.channels[name]?.isOpen) this.channels[name] = await this.connection.openChannel();
    return this.channels[name]
      .declareQueue(this.named(name), { passive: true })
      .catch((error) => error.replyCode);
  }
}

/** Leaves out times, the order of a table's entries, and that of earlier deaths, which RabbitMQ 3.10 shuffles. */
function comparable(name, value) {
  if (name === 'time') return undefined;
  if (name === 'x-death') return [value[0], ...value.slice(1).sort((a, b) => a.queue.localeCompare(b.queue))];
  if (value === null || typeof value !== 'object' || Array.isArray(value)) return value;
  return Object.fromEntries(Object.entries(value).sort(([a], [b]) => a.localeCompare(b)));
}
