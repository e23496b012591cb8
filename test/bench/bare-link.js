// One socket with one channel, for the bare loop. The library's codec is used only before the clock starts.
import { once } from 'node:events';
import { connect } from 'node:net';
import { FrameParser } from '../../dist/esm/protocol/frame-parser.js';
import { FrameWriter } from '../../dist/esm/protocol/frame-writer.js';

const CHANNEL = 1;
const FRAME_MAX = 131_072;
const PREFIX = 7;
const BODY_STEP = FRAME_MAX - PREFIX - 1;
const [METHOD, HEADER, BODY] = [1, 2, 3];
const DELIVER = (60 << 16) | 60;
const ACK = (60 << 16) | 80;
const ROOM = 16 * 1024 * 1024;
const EAGER_FLUSH = 16 * 1024;

function encode(write) {
  const writer = new FrameWriter();
  writer.frameMax = FRAME_MAX;
  write(writer);
  return Buffer.concat(writer.take());
}

const methodFrame = (channel, name, fields) => encode((writer) => writer.method(channel, name, fields));

class Link {
  onBody;
  onConfirm;
  /** One ack is sent for at least this many deliveries. */
  acksEvery = Infinity;
  firstProperties;
  #input = Buffer.allocUnsafeSlow(2 * FRAME_MAX);
  #inputLength = 0;
  #output = Buffer.allocUnsafeSlow(ROOM);
  #outputStart = 0;
  #outputEnd = 0;
  #body = Buffer.alloc(0);
  #bodyLength = 0;
  #delivered = 0;
  #acked = 0;
  #ack = methodFrame(CHANNEL, 'basic.ack', { multiple: true });
  #onAnswer;

  constructor({ hostname: host, port }) {
    const buffer = () => this.#input.subarray(this.#inputLength);
    this.socket = connect({ host, port, noDelay: true, onread: { buffer, callback: this.#read } });
  }

  ask(bytes) {
    this.#append(bytes);
    return new Promise((resolve) => (this.#onAnswer = resolve));
  }

  call(name, fields) {
    return this.ask(methodFrame(name.startsWith('connection.') ? 0 : CHANNEL, name, fields));
  }

  /** Returns a function that publishes an ASCII text of `size` bytes. */
  publisherOf(routingKey, { mandatory, ...properties }, size) {
    const frames = encode((writer) =>
      writer.content(CHANNEL, 'basic.publish', { routingKey, mandatory }, properties, Buffer.alloc(size)),
    );
    const firstPayload = frames.length - size - Math.ceil(size / BODY_STEP) * (PREFIX + 1) + PREFIX;
    return (text) => {
      let at = this.#append(frames) + firstPayload;
      for (let start = 0; start < size; start += BODY_STEP, at += FRAME_MAX) {
        this.#output.latin1Write(text.slice(start, start + BODY_STEP), at);
      }
      if (this.#outputEnd - this.#outputStart >= EAGER_FLUSH) this.#flush();
    };
  }

  async close() {
    if (this.acksEvery < Infinity && this.#acked < this.#delivered) this.#ackAll();
    await this.call('channel.close', { replyCode: 200 });
    await this.call('connection.close', { replyCode: 200 });
    this.socket.destroy();
  }

  /** Returns where the bytes start. */
  #append(bytes) {
    if (this.#outputEnd + bytes.length > ROOM) {
      this.#flush();
      this.#output = Buffer.allocUnsafeSlow(ROOM);
      this.#outputStart = 0;
      this.#outputEnd = 0;
    }
    const start = this.#outputEnd;
    if (start === this.#outputStart) process.nextTick(this.#flush);
    this.#output.set(bytes, start);
    this.#outputEnd += bytes.length;
    return start;
  }

  #flush = () => {
    if (this.#outputEnd === this.#outputStart) return;
    this.socket.write(this.#output.subarray(this.#outputStart, this.#outputEnd));
    if (this.socket.writableLength === 0) this.#outputEnd = 0;
    this.#outputStart = this.#outputEnd;
  };

  #read = (size) => {
    const input = this.#input;
    const length = this.#inputLength + size;
    let start = 0;
    while (start + PREFIX <= length) {
      const end = start + PREFIX + input.readUInt32BE(start + 3);
      if (end >= length) break;
      this.#receive(start, end);
      start = end + 1;
    }
    input.copyWithin(0, start, length);
    this.#inputLength = length - start;
    if (this.#delivered - this.#acked >= this.acksEvery) this.#ackAll();
  };

  #ackAll() {
    this.#acked = this.#delivered;
    this.#ack.writeUInt32BE(this.#acked, PREFIX + 8);
    this.#append(this.#ack);
  }

  #receive(start, end) {
    const input = this.#input;
    const payload = start + PREFIX;
    if (input[start] === BODY) return this.#receiveBody(input.subarray(payload, end));
    if (input[start] === HEADER) {
      const size = input.readUInt32BE(payload + 8);
      if (size !== this.#body.length) this.#body = Buffer.allocUnsafeSlow(size);
      this.firstProperties ??= decode(input.subarray(start, end + 1)).properties;
      return;
    }
    if (input[start] !== METHOD) return;
    const id = input.readUInt32BE(payload);
    if (id === ACK) this.onConfirm(input.readUInt32BE(payload + 8));
    else if (id !== DELIVER) this.#answer(decode(input.subarray(start, end + 1)));
  }

  #receiveBody(piece) {
    const whole = piece.length === this.#body.length;
    if (!whole) this.#body.set(piece, this.#bodyLength);
    this.#bodyLength += piece.length;
    if (this.#bodyLength < this.#body.length) return;
    this.#bodyLength = 0;
    this.#delivered++;
    this.onBody(whole ? piece : this.#body);
  }

  #answer({ name, fields }) {
    if (!/(start|tune|-ok)$/.test(name))
      throw new Error(`The broker sent ${name}: ${JSON.stringify(fields)}`);
    this.#onAnswer();
  }
}

function decode(bytes) {
  const frames = [];
  new FrameParser((frame) => frames.push(frame)).push(Buffer.from(bytes));
  return frames[0];
}

export async function openLink(url) {
  const target = new URL(url);
  const link = new Link(target);
  const response = `\0${target.username}\0${target.password}`;
  await once(link.socket, 'connect');
  await link.ask(encode((writer) => writer.protocolHeader()));
  await link.call('connection.start-ok', { mechanism: 'PLAIN', response, locale: 'en_US' });
  link.socket.write(methodFrame(0, 'connection.tune-ok', { channelMax: CHANNEL, frameMax: FRAME_MAX }));
  await link.call('connection.open', { virtualHost: '/' });
  await link.call('channel.open');
  return link;
}
