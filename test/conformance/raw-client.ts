import { connect } from 'node:net';
import { FrameParser } from '../../lib/protocol/frame-parser.js';
import { FrameWriter } from '../../lib/protocol/frame-writer.js';
import { until } from '../support/index.js';
import { loginOf } from './targets.js';

/** Sends whatever frames it is told to, also those that a real client would not. It opens channel 1. */
export async function rawClient({ url, transport }, tuning = {}, clientProperties = {}) {
  const { hostname, port } = new URL(url);
  const { user, password, vhost } = loginOf(url);
  const stream = transport?.() ?? connect({ host: hostname, port: Number(port || 5672), noDelay: true });
  const writer = new FrameWriter();
  const frames = [];
  const parser = new FrameParser((frame) => frames.push(frame));
  stream.on('data', (chunk) => parser.push(chunk)).on('error', () => stream.destroy());
  const flush = () => stream.write(Buffer.concat(writer.take()));
  const client = {
    stream,
    frames,
    send(name, fields, channel = name.startsWith('connection.') ? 0 : 1) {
      writer.method(channel, name, fields);
      flush();
    },
    publish(fields, properties = {}, body = 'a') {
      writer.content(1, 'basic.publish', fields, properties, body);
      flush();
    },
    /** The fields of the first such method that has not been asked for yet. */
    async next(pattern) {
      const index = () => frames.findIndex(({ name }) => new RegExp(`^(${pattern})$`).test(name));
      await until(
        () => index() >= 0,
        () => `${pattern}, and got ${frames.map(({ name }) => name).join()}`,
        { interval: 1 },
      );
      const [{ name, fields }] = frames.splice(index(), 1);
      return { name, ...fields };
    },
  };
  writer.protocolHeader();
  flush();
  await client.next('connection.start');
  client.send('connection.start-ok', {
    clientProperties,
    mechanism: 'PLAIN',
    response: `\0${user}\0${password}`,
    locale: 'en_US',
  });
  client.send('connection.tune-ok', { ...(await client.next('connection.tune')), heartbeat: 0, ...tuning });
  client.send('connection.open', { virtualHost: vhost });
  client.send('channel.open');
  return client;
}
