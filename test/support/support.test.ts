import { afterEach, beforeEach, describe, expect, it } from '@jest/globals';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { connectPeer, describeRabbit, rabbitUrl, spawnFixture, startProxy, until } from './index.js';

describe('until', () => {
  it('says what it waited for, even when the condition hangs', async () => {
    await expect(until(() => new Promise(() => {}), 'the moon', { timeout: 20 })).rejects.toThrow('the moon');
  });
});

describe('spawnFixture', () => {
  it('runs TypeScript with decorator metadata until it is killed', async () => {
    const fixture = spawnFixture(new URL('./fixtures/decorated.ts', import.meta.url), { GREETING: 'hello' });
    try {
      expect(await fixture.waitForLine('hello')).toBe('hello Dependency');
    } finally {
      expect(await fixture.kill()).toEqual({ code: null, signal: 'SIGKILL' });
    }
    await expect(fixture.waitForLine('goodbye')).rejects.toThrow(/ended before[^]*hello Dependency/);
  });
});

describe('the proxy', () => {
  let echo, proxy, heard;

  beforeEach(async () => {
    heard = '';
    echo = createServer((socket) => {
      socket.on('error', () => {}).on('data', (chunk) => (heard += chunk));
      socket.pipe(socket);
    });
    await once(echo.listen(0, '127.0.0.1'), 'listening');
    proxy = await startProxy(echo.address().port);
  });
  afterEach(async () => {
    await proxy.close();
    await once(echo.close(), 'close');
  });

  function dial(text) {
    const client = { socket: connect(proxy.port, '127.0.0.1'), received: '' };
    client.socket.on('error', () => {}).on('data', (chunk) => (client.received += chunk));
    client.socket.write(text);
    return client;
  }
  async function roundTrip(text) {
    const client = dial(text);
    await until(() => client.received === text, `the echo of ${text}`);
    return client;
  }

  it('holds back one direction, then delivers it', async () => {
    const client = await roundTrip('a');
    proxy.connections[0].stall('toClient');
    client.socket.write('b');
    await until(() => heard === 'ab', 'the server to hear the client');
    await roundTrip('a later echo');
    expect(client.received).toBe('a');
    proxy.resume();
    await until(() => client.received === 'ab', 'the stalled echo');
  });

  it('cuts only the chosen connection', async () => {
    const first = await roundTrip('a');
    const second = await roundTrip('b');
    proxy.cut((link) => link.id === 0);
    await until(() => first.socket.destroyed, 'the cut');
    second.socket.write('c');
    await until(() => second.received === 'bc', 'the other connection to carry on');
    expect(proxy.connectionCount).toBe(1);
  });

  it('refuses, accepts again, and forgets a closed connection', async () => {
    proxy.refuse();
    const { socket } = dial('a');
    await until(() => socket.destroyed, 'the refusal');
    proxy.accept();
    (await roundTrip('b')).socket.end();
    await until(() => proxy.connectionCount === 0, 'the connection to be forgotten');
    expect([proxy.refused, proxy.accepted, heard]).toEqual([1, 1, 'b']);
  });
});

describeRabbit.anyRelease('the amqplib peer', () => {
  it('sends, counts, takes and cleans up', async () => {
    const [peer, witness] = [await connectPeer(rabbitUrl()), await connectPeer(rabbitUrl())];
    try {
      const queue = await peer.declareQueue();
      await peer.send(queue, { n: 1 });
      expect((await peer.take(queue)).map(({ content }) => String(content))).toEqual(['{"n":1}']);
      expect(await peer.depth(queue)).toBe(0);
      await peer.close();
      await expect(witness.depth(queue)).rejects.toThrow('NOT_FOUND');
    } finally {
      await Promise.all([peer.close(), witness.close()]);
    }
  });
});
