import { connect as connectTcp, Socket } from 'node:net';
import { PassThrough } from 'node:stream';
import { inspect } from 'node:util';
import { describe, expect, it, jest } from '@jest/globals';
import {
  ChannelError,
  ConfigError,
  connect,
  ConnectError,
  ConnectionLostError,
  LimitError,
  ProtocolError,
} from '../../lib/client/index.js';
import { deferred, spawnFixture, until } from '../support/index.js';
import { afterTest, failure, open, outcome, scripted, serve, silence } from './setup.js';

const offer = (fields) => ({ 'connection.start-ok': (call) => call.reply('connection.tune', fields) });
const refuse = (replyCode, replyText) => (call) => call.reply('connection.close', { replyCode, replyText });

describe('the handshake', () => {
  it('announces the name, properties and capabilities', async () => {
    const { server } = await scripted(
      {},
      { name: 'billing', clientProperties: { team: 'a', capabilities: { extra: true } } },
    );
    expect(server.received('connection.start-ok')[0].fields.clientProperties).toMatchObject({
      connection_name: 'billing',
      team: 'a',
      capabilities: {
        extra: true,
        authentication_failure_close: true,
        consumer_cancel_notify: true,
        'connection.blocked': true,
      },
    });
  });

  it.each([
    [{}, [2047, 131_072, 60], [2047, 131_072, 60]],
    [{}, [0, 0, 0], [65_535, 1_048_576, 60]],
    [{ channelMax: 5, frameMax: 8192, heartbeat: 1500 }, [2047, 131_072, 60], [5, 8192, 2]],
    [{ channelMax: 9000, frameMax: 500_000, heartbeat: 90_000 }, [10, 8192, 30], [10, 8192, 30]],
    [{ heartbeat: 0 }, [10, 8192, 30], [10, 8192, 0]],
  ])('tunes %j against the offer %j to %j', async (options, offered, agreed) => {
    const named = ([channelMax, frameMax, heartbeat]: number[]) => ({ channelMax, frameMax, heartbeat });
    const { server, connection } = await scripted(offer(named(offered)), options);
    expect(server.received('connection.tune-ok')[0].fields).toEqual(named(agreed));
    expect(connection.tuning).toEqual({ ...named(agreed), heartbeat: agreed[2]! * 1000 });
  });

  it.each(['connect', 'connection.start-ok', 'connection.open'])(
    'gives up and hangs up when %s gets no answer',
    async (step) => {
      const server = await serve({ [step]: silence });
      const error = await failure(connect(server.url, { connectTimeout: 100 }));
      expect(error).toBeInstanceOf(ConnectError);
      expect(error.message).toContain('within 100 ms');
      await (
        await until(() => server.links[0])
      ).closed;
    },
  );

  it('has one deadline, which a talkative broker cannot extend', async () => {
    const challenge = (call) => call.reply('connection.secure', { challenge: 'again' });
    const server = await serve({ 'connection.start-ok': challenge, 'connection.secure-ok': challenge });
    await expect(connect(server.url, { connectTimeout: 100 })).rejects.toThrow('within 100 ms');
  });

  it('counts the transport against the deadline, and closes a stream that comes too late', async () => {
    const [server, late, stream]: any[] = [await serve(), deferred(), new PassThrough()];
    await expect(connect(server.url, { connectTimeout: 10, transport: () => late.promise })).rejects.toThrow(
      ConnectError,
    );
    late.resolve(stream);
    await until(() => stream.destroyed);
  });

  it('stops when the signal aborts', async () => {
    const controller = new AbortController();
    const server = await serve({ 'connection.open': () => controller.abort() });
    await expect(connect(server.url, { signal: controller.signal })).rejects.toThrow(/aborted/);
    await server.links[0].closed;
  });

  it('speaks over the stream that a transport supplies', async () => {
    const server = await serve();
    const targets: unknown[] = [];
    const transport = (target) => (targets.push(target), connectTcp(server.port, '127.0.0.1'));
    const connection = await open({ host: 'localhost', port: server.port, transport });
    expect(targets).toEqual([{ host: 'localhost', port: server.port }]);
    expect(connection.serverProperties.product).toBe('scripted');
  });

  it.each<[string, any, string, RegExp]>([
    ['hangs up', { connect: (call) => call.link.cut() }, 'CONNECT_FAILED', /closed the socket|ECONNRESET/],
    [
      'speaks HTTP',
      { connect: (call) => call.link.write('HTTP/1.1 400 Bad') },
      'CONNECT_FAILED',
      /HTTP port/,
    ],
    [
      'skips a step',
      { connect: (call) => call.reply('connection.open-ok') },
      'CONNECT_FAILED',
      /Expected connection.start/,
    ],
    ['offers tiny frames', offer({ frameMax: 100 }), 'CONNECT_FAILED', /only 100 bytes/],
    [
      'is full',
      { 'connection.open': refuse(530, 'connection limit (1) is reached') },
      'CONNECT_FAILED',
      /limit/,
    ],
    ['refuses the login', { 'connection.start-ok': refuse(403, 'no\nway') }, 'LOGIN_REFUSED', /no\\nway/],
    [
      'shares no mechanism',
      { connect: (call) => call.reply('connection.start', { mechanisms: 'X' }) },
      'LOGIN_REFUSED',
      /X, but not PLAIN/,
    ],
    ['refuses the vhost', { 'connection.open': refuse(530, 'not found') }, 'VHOST_REFUSED', /not found/],
  ])('explains a server that %s, without the password', async (_, script, code, message) => {
    const server = await serve(script);
    const error = await failure(connect(server.url.replace(':guest', ':s3cret')));
    expect(error).toMatchObject({ code, message: expect.stringMatching(message) });
    expect(inspect(error, { depth: null, showHidden: true })).not.toContain('s3cret');
  });

  it('names the address that does not answer', async () => {
    const server = await serve();
    await server.close();
    const error = await failure(connect(server.url));
    expect(error).toBeInstanceOf(ConnectError);
    expect(error.message).toMatch(`amqp://127.0.0.1:${server.port}: connect ECONNREFUSED`);
  });

  it.each<[any, RegExp]>([
    [{ pasword: 's3cret' }, /Did you mean "password"/],
    [{ password: ['s3cret'] }, /password must be/],
    [{ host: 'amqp://user:s3cret@127.0.0.1' }, /host must be a host name/],
    [{ heartbeat: 60 }, /in milliseconds/],
    [{ mechanism: 'plain' }, /PLAIN, AMQPLAIN/],
    [{ signal: {} }, /AbortSignal/],
  ])('refuses the options %j before connecting', async (options, message) => {
    const server = await serve();
    const error = await failure(connect(server.url, { ...options, transport: () => new PassThrough() }));
    expect(error).toBeInstanceOf(ConfigError);
    expect(error.message).toMatch(message);
    expect(inspect(error)).not.toContain('s3cret');
  });
});

describe('an open connection', () => {
  it('sends heartbeats, lives on any traffic, and ends when the broker falls silent', async () => {
    const [quiet, lively] = [
      await scripted({}, { heartbeat: 1000 }),
      await scripted({}, { heartbeat: 1000 }),
    ];
    const timer = setInterval(() => lively.link.heartbeat(), 200);
    afterTest(() => clearInterval(timer));
    expect(await quiet.connection.closed).toMatchObject({ code: 'HEARTBEAT_MISSED' });
    expect(quiet.link.heartbeats).toBeGreaterThanOrEqual(2);
    await until(() => lively.link.heartbeats > quiet.link.heartbeats + 1);
    expect(lively.connection.isOpen).toBe(true);
  });

  it('fails all that waits when the link is lost, and closes channels first', async () => {
    const { link, connection, channel } = await scripted({ 'queue.declare': silence });
    const order: string[] = [];
    connection.on('close', () => order.push('connection'));
    channel.on('close', () => order.push('channel'));
    const calls = [
      channel.declareQueue('a'),
      channel.qos(1),
      connection.openChannel(),
      connection.updateSecret('x'),
    ].map(outcome);
    link.cut();
    expect(await connection.closed).toBeInstanceOf(ConnectionLostError);
    calls.push(outcome(channel.get('q')), outcome(connection.openChannel()));
    expect(await Promise.all(calls)).toEqual(new Array(6).fill('CONNECTION_LOST'));
    expect(order).toEqual(['channel', 'connection']);
  });

  it('reports a refused secret with the reply code', async () => {
    const { server, connection } = await scripted({ 'connection.update-secret': refuse(530, 'refused') });
    expect(await failure(connection.updateSecret('token', 'why'))).toMatchObject({
      code: 'CONNECTION_LOST',
      replyCode: 530,
    });
    expect(server.received('connection.update-secret')[0].fields).toEqual({
      newSecret: Buffer.from('token'),
      reason: 'why',
    });
    await server.waitFor('connection.close-ok');
  });

  it.each<[string, any, number]>([
    ['an oversized frame', (link) => link.write(Buffer.from('030001ffffffff', 'hex')), 501],
    ['a reply to nothing', (link) => link.send(1, 'queue.bind-ok'), 503],
    ['a stray body', (link) => link.write(Buffer.from('0300010000000100ce', 'hex')), 505],
  ])('closes over %s and tells the broker why', async (_, misbehave, replyCode) => {
    const { server, link, connection } = await scripted();
    misbehave(link);
    expect((await connection.closed)!.cause).toBeInstanceOf(ProtocolError);
    expect((await server.waitFor('connection.close'))[0].fields.replyCode).toBe(replyCode);
  });

  it('drops the socket when close gets no answer in time', async () => {
    const { link, connection, channel } = await scripted({ 'channel.close': silence });
    await Promise.all([connection.close(20), connection.close()]);
    await link.closed;
    expect(await outcome(channel.qos(1))).toBe('CLOSED');
  });

  it('refuses a channel past channelMax, and reuses a closed one', async () => {
    const { connection, channel } = await scripted({}, { channelMax: 1 });
    await expect(connection.openChannel()).rejects.toThrow(LimitError);
    await channel.close();
    expect((await connection.openChannel()).id).toBe(1);
  });

  it('survives a close that crosses the broker’s', async () => {
    const { connection, channel } = await scripted(
      {
        'channel.close': (call) => {
          call.reply('channel.close', { replyCode: 406 });
          call.proceed();
        },
      },
      { channelMax: 1 },
    );
    await channel.close();
    expect(await channel.closed).toBeInstanceOf(ChannelError);
    expect(await outcome((await connection.openChannel()).qos(1))).toBe('ok');
  });

  it('has one call out at a time, and goes on after one that cannot be encoded', async () => {
    const { server, connection, channel } = await scripted({ 'queue.declare': silence });
    const calls = ['a', 'x'.repeat(256), 'b'].map((name) =>
      outcome(channel.declareQueue(name, { nowait: true } as any)),
    );
    await connection.openChannel();
    expect(server.received('queue.declare').map(({ fields }) => [fields.queue, fields.nowait])).toEqual([
      ['a', false],
    ]);
    server.received('queue.declare')[0].proceed();
    (await server.waitFor('queue.declare', 2))[1].proceed();
    expect(await Promise.all(calls)).toEqual(['ok', 'ENCODE_FAILED', 'ok']);
  });

  it('turns off the delay of small TCP writes', async () => {
    const setNoDelay = jest.spyOn(Socket.prototype, 'setNoDelay');
    afterTest(() => setNoDelay.mockRestore());
    const { server } = await scripted();
    const own = setNoDelay.mock.contexts.findIndex((socket: any) => socket.remotePort === server.port);
    expect(setNoDelay.mock.calls[own]).toEqual([true]);
  });

  it('writes many messages at once', async () => {
    const { connection, channel, roundTrip } = await scripted();
    for (let n = 0; n < 50; n++) channel.send('', 'q', 'warms the buffer');
    await roundTrip();
    let writes = 0;
    connection.on('bytes', (direction) => direction === 'out' && writes++);
    for (let n = 0; n < 200; n++) channel.send('', 'q', 'x');
    await roundTrip();
    expect(writes).toBe(1);
  });

  it('makes an unconfirmed publish wait while the broker does not read', async () => {
    const { link, connection, channel } = await scripted();
    link.socket.pause();
    const body = Buffer.alloc(1024 * 1024);
    while (!connection.congested) channel.send('', 'q', body);
    let done = false;
    const publishing = channel.publish('', 'q', body).then(() => (done = true));
    link.send(0, 'connection.blocked', { reason: 'memory' });
    await until(() => connection.blocked);
    expect(done).toBe(false);
    link.socket.resume();
    await publishing;
    expect(connection.congested).toBe(false);
  });

  it('marks deliveries past the limits, and goes on with the next', async () => {
    const { server, link, channel, roundTrip } = await scripted(
      {},
      { limits: { incomingBody: 4, tableDepth: 2 } },
    );
    const deliveries: any[] = [];
    await channel.consume('q', (delivery) => deliveries.push(delivery));
    const [consume] = server.received('basic.consume');
    link.deliver(consume, 'large');
    link.deliver(consume, 'deep', { headers: { a: { b: { c: 1 } } } });
    link.deliver(consume, 'fine');
    await roundTrip();
    expect(deliveries.map(({ body, error }) => [String(body), error?.message])).toEqual([
      ['', expect.stringContaining('limits.incomingBody')],
      ['deep', expect.stringContaining('limits.tableDepth')],
      ['fine', undefined],
    ]);
    expect(deliveries.map(({ deliveryTag }) => channel.ack(deliveryTag))).toEqual([true, true, true]);
  });
});

describe('observing', () => {
  it('shows every frame and byte, in both directions', async () => {
    const frames = { in: [] as string[], out: [] as string[] };
    const bytes = { in: 0, out: 0 };
    const { link, connection, channel } = await scripted(
      {},
      {
        confirm: true,
        onFrame: (direction, frame) => frames[direction].push(frame.name ?? frame.type),
        onBytes: (direction, chunk) => (bytes[direction] += chunk.length),
      },
    );
    await channel.publish('', 'q', 'x');
    await connection.close();
    expect(frames.out.join(' ')).toBe(
      'connection.start-ok connection.tune-ok connection.open channel.open confirm.select ' +
        'basic.publish header body channel.close connection.close',
    );
    expect(frames.in.join(' ')).toBe(
      'connection.start connection.tune connection.open-ok channel.open-ok confirm.select-ok ' +
        'basic.ack channel.close-ok connection.close-ok',
    );
    expect(bytes).toEqual({ in: link.socket.bytesWritten, out: link.socket.bytesRead });
  });

  it('calls a method listener for its own channel, until it is removed', async () => {
    const { connection, channel } = await scripted();
    const seen: string[] = [];
    const remove = channel.on('queue.declare-ok', ({ queue }) => seen.push(queue));
    await channel.declareQueue('mine');
    await (await connection.openChannel()).declareQueue('other');
    remove();
    await channel.declareQueue('later');
    expect(seen).toEqual(['mine']);
  });

  it('prints frames under NODE_DEBUG=amqp without credentials, and only warns of a throwing listener', async () => {
    const server = await serve();
    const fixture = spawnFixture(new URL('./debug.fixture.ts', import.meta.url), {
      NODE_DEBUG: 'amqp',
      SERVER_URL: server.url.replace(':guest', ':s3cret'),
    });
    afterTest(() => fixture.kill());
    expect(await fixture.exited).toMatchObject({ code: 0 });
    const output = fixture.lines.join('\n');
    expect(output).toMatch(/-> 0 connection.start-ok .*response: '\[hidden\]'/);
    expect(output).toMatch(/-> 0 connection.update-secret .*newSecret: '\[hidden\]'/);
    expect(output).toMatch(/-> 1 basic.publish .*line\\nbreak/);
    expect(output).toMatch(/<- 1 basic.ack/);
    expect(output).toMatch(/AMQP_LISTENER_THREW.*a broken listener/);
    expect(output).not.toMatch(/s3cret|73 33 63 72 65 74/);
  });
});
