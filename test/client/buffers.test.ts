import { createCipheriv, createHash } from 'node:crypto';
import { expect, it } from '@jest/globals';
import { describeRabbit, rabbitUrl, startProxy, until } from '../support/index.js';
import { open } from './setup.js';

const FULL_FRAME = 131_072 - 8;
const SIZES = [1, 300, FULL_FRAME, 70_000, FULL_FRAME + 1, 3 * FULL_FRAME, 20, 1_500_000];

const digest = (bytes) => createHash('sha1').update(bytes).digest('hex');
/** Bytes that differ with the seed, and nowhere repeat. */
const noise = (size, seed) =>
  createCipheriv('aes-128-ctr', Buffer.alloc(16, seed), Buffer.alloc(16)).update(Buffer.alloc(size));

describeRabbit('The buffers that a connection uses again', () => {
  it('leave intact what waits to be written, and what the user has kept', async () => {
    const proxy = await startProxy(rabbitUrl());
    const connection = await open(proxy.url);
    const channel = await connection.openChannel({ confirm: true });
    const { queue } = await channel.declareQueue('', { exclusive: true });
    const [deliveries, payloads] = [[], []];
    connection.on(
      'frame',
      (way, frame) => way === 'in' && frame.type === 'body' && payloads.push(frame.payload),
    );
    await channel.consume(queue, (delivery) => deliveries.push(delivery), { noAck: true });
    const bodies = Array.from({ length: 80 }, (_, index) => noise(SIZES[index % SIZES.length], index));
    const send = (body) => channel.send('', queue, body, { headers: { start: body.subarray(0, 16) } });

    for (const body of bodies.slice(0, 16)) {
      send(body);
      await channel.waitForConfirms();
    }
    proxy.stall('toServer');
    for (const body of bodies.slice(16)) send(body);
    expect(connection.congested).toBe(true);
    proxy.resume();
    await until(() => deliveries.length === bodies.length);

    expect(deliveries.map(({ body }) => digest(body))).toEqual(bodies.map(digest));
    expect(deliveries.map(({ properties }) => digest(properties.headers.start))).toEqual(
      bodies.map((body) => digest(body.subarray(0, 16))),
    );
    expect(digest(Buffer.concat(payloads))).toBe(digest(Buffer.concat(bodies)));
    await connection.close();
    await proxy.close();
  });
});
