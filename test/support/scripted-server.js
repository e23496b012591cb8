import { once } from 'node:events';
import { createServer } from 'node:net';
import { ContentAssembler } from '../../lib/protocol/content-assembler.js';
import { FrameParser } from '../../lib/protocol/frame-parser.js';
import { FrameWriter } from '../../lib/protocol/frame-writer.js';
import { METHOD_BY_NAME } from '../../lib/protocol/methods.js';
import { LOOPBACK } from './ports.js';
import { until } from './wait.js';

/** What an agreeable broker does where a bare `-ok` is not enough. It stores and routes nothing. */
const USUAL = {
  connect: ({ reply }) =>
    reply('connection.start', {
      versionMinor: 9,
      serverProperties: { product: 'scripted', capabilities: { publisher_confirms: true } },
      mechanisms: 'PLAIN AMQPLAIN',
      locales: 'en_US',
    }),
  'connection.start-ok': ({ reply }) =>
    reply('connection.tune', { channelMax: 2047, frameMax: 131_072, heartbeat: 0 }),
  'connection.secure-ok': (call) => USUAL['connection.start-ok'](call),
  'queue.declare': ({ reply, fields }) => reply('queue.declare-ok', { queue: fields.queue || 'amq.gen-1' }),
  'basic.get': ({ reply }) => reply('basic.get-empty'),
  'basic.publish': ({ reply, sequence }) => sequence && reply('basic.ack', { deliveryTag: sequence }),
};

function answerAsUsual(call) {
  const ok = `${call.name}-ok`;
  if (USUAL[call.name]) USUAL[call.name](call);
  else if (METHOD_BY_NAME.has(ok) && !call.fields.nowait) call.reply(ok, call.fields);
}

/** One client's connection. What is sent in one synchronous run leaves in one write. */
class Link {
  /** How many heartbeats the client has sent. */
  heartbeats = 0;
  #writer = new FrameWriter(Infinity);
  #channels = new Map();
  #onCall;

  constructor(socket, onCall) {
    this.socket = socket;
    this.#onCall = onCall;
    /** Resolves when the socket has closed. */
    this.closed = new Promise((resolve) => socket.on('close', () => resolve(undefined)));
    const parser = new FrameParser(
      (frame) =>
        frame.type === 'heartbeat' ? this.heartbeats++ : this.#channel(frame.channel).assembler.push(frame),
      { onProtocolHeader: () => this.#receive({ name: 'connect', channel: 0, fields: {} }) },
    );
    parser.frameMax = Infinity;
    socket.on('error', () => {}).on('data', (chunk) => parser.push(chunk));
  }

  /** Sends a method, with content if there is a `body`. */
  send(channel, name, fields = {}, body, properties = {}) {
    if (body === undefined) this.#writer.method(channel, name, fields);
    else this.#writer.content(channel, name, fields, properties, body);
    queueMicrotask(() => this.#flush());
  }

  /** Delivers to the consumer that a `basic.consume` call started, and returns the delivery tag. */
  deliver({ channel, fields: { consumerTag, queue } }, body, properties = {}, fields = {}) {
    const deliveryTag = ++this.#channel(channel).delivered;
    const delivery = { consumerTag, deliveryTag, routingKey: queue, ...fields };
    this.send(channel, 'basic.deliver', delivery, body, properties);
    return deliveryTag;
  }

  heartbeat() {
    this.#writer.heartbeat();
    this.#flush();
  }

  /** Sends raw bytes, after the frames so far. */
  write(bytes) {
    this.#flush();
    this.socket.write(bytes);
  }

  /** Sends the frames so far, and drops the socket. */
  cut() {
    this.#flush();
    this.socket.destroy();
  }

  #flush() {
    if (this.#writer.length > 0) this.socket.write(Buffer.concat(this.#writer.take()));
  }

  #channel(id) {
    if (!this.#channels.has(id)) {
      const assembler = new ContentAssembler({
        onMethod: (method) => this.#receive(method),
        onContent: (method, { properties }, body) => this.#receive({ ...method, properties, body }),
      });
      this.#channels.set(id, { assembler, confirming: false, published: 0, delivered: 0 });
    }
    return this.#channels.get(id);
  }

  #receive(method) {
    const { name, channel, fields } = method;
    if (name === 'channel.open') this.#channels.delete(channel);
    const state = this.#channel(channel);
    if (name === 'confirm.select') state.confirming = true;
    if (name === 'connection.tune-ok') this.#writer.frameMax = fields.frameMax;
    const call = {
      ...method,
      link: this,
      sequence: name === 'basic.publish' && state.confirming ? ++state.published : undefined,
      reply: (...args) => this.send(channel, ...args),
      proceed: () => answerAsUsual(call),
    };
    this.#onCall(call);
  }
}

/**
 * Starts a fake AMQP server on loopback that agrees to everything, except where `script` has a handler.
 *
 * @param {Record<string, (call: any) => unknown>} [script] Handlers by method name, or `connect` for the
 *   protocol header. A handler replaces the usual answer, and may be set or deleted at any time.
 */
export async function startScriptedServer(script = {}) {
  /** @type {any[]} */
  const calls = [];
  /** @type {any[]} */
  const links = [];
  function dispatch(call) {
    calls.push(call);
    (script[call.name] ?? answerAsUsual)(call);
  }
  const server = createServer({ noDelay: true }, (socket) => links.push(new Link(socket, dispatch)));
  await once(server.listen(0, LOOPBACK), 'listening');
  const { port } = server.address();
  const received = (name) => calls.filter((call) => call.name === name);

  return {
    url: `amqp://guest:guest@${LOOPBACK}:${port}`,
    port,
    script,
    /** Every connection so far, oldest first. */
    links,
    /** Every method received so far, in order. */
    calls,
    /** The calls of one method so far. */
    received,
    /** Waits until a method has come `count` times, and resolves with its calls. */
    async waitFor(name, count = 1) {
      await until(
        () => received(name).length >= count,
        () => `${count} × ${name}, of which ${received(name).length} came`,
        { interval: 2 },
      );
      return received(name);
    },
    async close() {
      for (const link of links) link.cut();
      await new Promise((resolve) => server.close(resolve));
    },
  };
}
