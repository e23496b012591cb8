import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { gzipSync } from 'node:zlib';
import { describe, expect, it } from '@jest/globals';
import { contentsOf, fill, parkedHeaders, range, withErrorQueue } from '../queues/setup.js';
import { useApps } from '../support/app.js';
import { describeRabbit, rabbitUrl, spawnFixture, startProxy, uniqueName, until } from '../support/index.js';
import { AS_TERMINAL, inProcess, jsonLines, signalAtProgress, startCli, WITHOUT_NEST } from './process.js';

const MANIFEST = fileURLToPath(new URL('../../package.json', import.meta.url));

describe('The command line, before it connects,', () => {
  // It is refused in its turn, so a case that got as far as the broker would fail.
  const cli = (...args) => inProcess('memory://', args);

  it('shows its help and version, and loads no Nest', async () => {
    const [help, version] = await Promise.all(
      ['--help', '--version'].map((flag) => startCli('memory://', [flag], { preload: WITHOUT_NEST }).ended),
    );

    expect(help).toMatchObject({
      code: 0,
      stderr: '',
      stdout: expect.stringContaining('errors replay <queue>'),
    });
    expect(version.stdout).toBe(`${JSON.parse(readFileSync(MANIFEST, 'utf8')).version}\n`);
    expect((await cli('errors', 'replay', '-h')).stdout).toMatch(
      /--dry-run[^]*Examples:\n.* errors replay orders/,
    );
  });

  it.each([
    [[], 'Name a command'],
    [['peak', 'a'], 'Did you mean "peek"'],
    [['peek'], 'The form is'],
    [['errors', 'replay'], 'The form is'],
    [['purge', 'a', 'b'], 'The form is'],
    [['purge', 'a', '--dry-run'], 'purge does not take --dry-run'],
    [['errors', 'replay', 'a', '--dryrun'], 'Did you mean "--dry-run"'],
    [['errors', 'replay', 'a', '--error', ''], '--error is empty'],
    [['errors', 'replay', 'a', '--error', '--dry-run'], 'ambiguous'],
    [['errors', 'a', '--error', 'x', '--error', 'y'], 'only once'],
    [['doctor', 'a'], 'The form is'],
    [['peek', 'a'], 'memory://'],
  ])('refuses %j', async (args, reason) => {
    expect(await cli(...args)).toEqual({ code: 2, stdout: '', stderr: expect.stringContaining(reason) });
  });
});

describeRabbit.anyRelease('The command line', () => {
  const { peer } = useApps();
  const start = (args, options) => startCli(rabbitUrl(), args, options);
  const spawned = (args, options) => start(args, options).ended;
  const cli = (args, options) => inProcess(rabbitUrl(), args, options);

  async function parked(count, type = 'classic') {
    const witness = await peer();
    const queue = await withErrorQueue(witness, type);
    await fill(witness, `${queue}.error`, range(count), (id) => ({
      messageId: `m${id}`,
      type: id === 3 ? 'refund' : 'order',
      headers: parkedHeaders(queue, {
        'error-time': new Date(Date.UTC(2024, 4, 1, id)).toISOString(),
        ...(id % 3
          ? { 'error-name': 'TimeoutError', 'error-message': `No answer for order ${id}` }
          : { 'original-routing-key': 'order.eu.paid' }),
      }),
    }));
    return { witness, queue, errorQueue: `${queue}.error` };
  }

  it('publishes an argument, a file and standard input as they are', async () => {
    const witness = await peer();
    const [queue, exchange] = [await witness.declareQueue(), witness.exchangeName()];
    await witness.channel.assertExchange(exchange, 'topic');
    await witness.channel.bindQueue(queue, exchange, 'order.*');
    const bytes = Buffer.of(0xff, 0, 1);

    const results = [
      await cli([
        'publish',
        queue,
        '{"id": 12345678901234567890}',
        '-H',
        'a=b=c',
        '--message-id',
        'one',
        '--json',
      ]),
      await cli(['publish', 'order.placed', '--exchange', exchange, '--file', MANIFEST]),
      await spawned(['publish', queue], { input: bytes }),
      await cli(['publish', queue, 'hello']),
      await cli(['publish', queue, '{"id":', '--content-type', 'application/json']),
    ];

    expect(results).toMatchObject(range(5).map(() => ({ code: 0, stderr: '' })));
    expect(jsonLines(results[0])).toMatchObject([{ messageId: 'one', routingKey: queue }]);
    const received = await witness.drain(queue);
    expect(received.map(({ content, properties }) => [content, properties.contentType])).toEqual([
      [Buffer.from('{"id": 12345678901234567890}'), 'application/json'],
      [readFileSync(MANIFEST), 'application/json'],
      [bytes, 'application/octet-stream'],
      [Buffer.from('hello'), 'text/plain'],
      [Buffer.from('{"id":'), 'application/json'],
    ]);
    expect(received[0].properties).toMatchObject({ headers: { a: 'b=c' }, deliveryMode: 2 });
  });

  it('says so when it publishes JSON in a code page as bytes', async () => {
    const queue = await (await peer()).declareQueue();
    expect(await cli(['publish', queue], { input: Buffer.from('{"name":"Zoë"}', 'latin1') })).toEqual({
      code: 0,
      stdout: expect.stringContaining('application/octet-stream'),
      stderr: expect.stringContaining('not valid UTF-8'),
    });
  });

  it('publishes and prints large integers whole', async () => {
    const witness = await peer();
    const queue = await witness.declareQueue();
    const json = '{"id":-1234567890123456789}';
    await cli(['publish', queue, json]);
    await cli(['publish', queue], { input: Buffer.from(`\ufeff${json}`, 'utf16le') });
    await cli(['publish', queue, '1234e567']);
    await cli(['publish', queue, '89014103211118510720']);
    const headers = { id: { '!': 'long', value: 1234567890123456789n } };
    witness.channel.sendToQueue(queue, gzipSync(json), { contentEncoding: 'gzip', headers });
    await witness.channel.waitForConfirms();

    const printed = await cli(['peek', queue, '--json']);
    const bodies = printed.stdout.match(/(?<="body":).*(?=}$)/gm);
    expect(bodies).toEqual([json, json, '"1234e567"', '"89014103211118510720"', json]);
    expect(jsonLines(printed)[4].headers.id).toBe('1234567890123456789');
    for (const form of [[], ['--full']]) {
      expect((await cli(['peek', queue, ...form])).stdout.split(json)).toHaveLength(4);
    }
  });

  it('fails with the cause, and changes nothing', async () => {
    const witness = await peer();
    const [queue, missing] = [await witness.declareQueue(), witness.queueName()];
    const quorum = await witness.declareQueue('quorum', { arguments: { 'x-queue-type': 'quorum' } });

    for (const [args, code, reason, options] of [
      [['publish', missing, '1'], 1, /no queue/],
      [['publish', missing, '1', '-e', 'amq.direct'], 1, /No queue is bound/],
      [['publish', 'key', '1', '-e', missing], 1, /no exchange/],
      [['publish', queue, '{"id":'], 2, /starts like JSON/],
      [['publish', queue], 2, /no body/],
      [['publish', queue], 1, /more than the \d+ bytes/, { input: Buffer.alloc(17 * 2 ** 20) }],
      [['publish', queue, '-f', `${MANIFEST}.missing`], 1, /Cannot read.*ENOENT/],
      [['publish', queue, '1', '-H', 'a'], 2, /NAME=TEXT/],
      [['peek', missing], 1, /There is no queue/],
      [['peek', quorum], 1, /add --spend-deliveries/],
      [['peek', queue, '-n', '0'], 2, /--limit must be/],
      [['errors', missing], 1, /There is no queue/],
      [['errors', queue, '--since', 'yesterday'], 2, /--since must be/],
      [['errors', queue], 1, /disk is full/, { writeError: new Error('The disk is full') }],
      [['purge', missing, '--yes'], 1, /There is no queue/],
      [['tail', missing], 1, /There is no exchange/],
    ])
      expect([args, await cli(args, options)]).toMatchObject([
        args,
        { code, stderr: expect.stringMatching(reason) },
      ]);

    expect(await witness.depth(queue)).toBe(0);
    expect(await cli(['errors', queue])).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/^0 messages/),
    });
    expect(await cli(['peek', quorum, '--spend-deliveries'])).toMatchObject({ code: 0 });
  });

  it('never prints a password', async () => {
    const proxy = await startProxy(rabbitUrl());
    proxy.refuse();
    const withPassword = (url) =>
      Object.assign(new URL(url), { username: 'nobody', password: 'hunter2' }).href;
    const url = withPassword(rabbitUrl());
    try {
      const results = [
        [1, /refused the login/, await startCli(url, ['peek', 'a']).ended],
        [1, /Cannot connect|Lost the connection/, await cli(['peek', 'a', '--url', withPassword(proxy.url)])],
        [2, /Invalid AMQP URL/, await cli(['peek', 'a', '--url', url.replace('hunter2', 'hunter2/#')])],
        [2, /Invalid AMQP URL/, await cli(['peek', 'a', '--url', url.replace('amqp://', '')])],
        [2, /--url/, await cli([url, 'peek'])],
        [2, /--url/, await cli(['peek', url])],
        [2, /no option/, await cli(['peek', 'a', `--uri=${url}`])],
        [2, /--limit/, await cli(['peek', 'a', '--limit', url])],
        [1, /Cannot read/, await cli(['publish', 'a', '--file', url])],
      ];

      for (const [code, reason, result] of results) {
        expect(result).toMatchObject({ code, stderr: expect.stringMatching(reason) });
        expect(result.stdout + result.stderr).not.toContain('hunter2');
      }
    } finally {
      await proxy.close();
    }
  });

  it('prints no control character of a message, in any view', async () => {
    const witness = await peer();
    const queue = await withErrorQueue(witness);
    const text = 'a\x1b[2J\x07\r\x7f\x9b\u202e\nb';
    const headers = parkedHeaders(queue, { 'error-name': text, 'error-message': text, [text]: [text] });
    await witness.send(`${queue}.error`, text, { messageId: text, contentType: 'text/plain', headers });
    await witness.send(`${queue}.error`, `{"${text}`, { contentType: 'application/json' });

    for (const view of [
      ['peek', `${queue}.error`],
      ['errors', queue],
      ['errors', 'show', queue],
    ]) {
      for (const format of [[], ['--json']]) {
        const { code, stdout } = await cli([...view, ...format]);
        expect([code, stdout]).toEqual([0, expect.stringContaining('\\u001b[2J')]);
        expect(stdout.replaceAll('\n', '')).not.toMatch(/[\p{Cc}\u202e]/u);
      }
    }
    expect(jsonLines(await cli(['errors', 'show', queue, '--json']))).toMatchObject([
      { body: text, messageId: text },
      { raw: Buffer.from(`{"${text}`).toString('base64'), decodeError: expect.stringContaining('not valid') },
    ]);
  });

  it('peeks at the first messages and leaves them', async () => {
    const { witness, errorQueue } = await parked(12);

    const { code, stdout, stderr } = await spawned(['peek', errorQueue, '-n', '2']);

    expect(stdout.split('\n')).toEqual([
      'TIME  ID  ROUTING KEY    BODY',
      '-     m0  order.eu.paid  0',
      '-     m1  order.placed   1',
      '',
    ]);
    expect([code, stderr]).toEqual([0, expect.stringContaining('Showed 2 of 12 messages')]);
    expect(jsonLines(await cli(['peek', errorQueue, '--json'])).map(({ body }) => body)).toEqual(range(10));
    expect(contentsOf(await witness.drain(errorQueue))).toEqual(range(12));
  });

  it('groups errors by cause, and chooses them by each filter', async () => {
    const { queue } = await parked(6, 'quorum');

    expect((await cli(['errors', queue])).stdout.split('\n')).toEqual([
      'COUNT  FIRST                 LAST                  CAUSE',
      '4      2024-05-01T01:00:00Z  2024-05-01T05:00:00Z  TimeoutError: No answer for order *',
      '2      2024-05-01T00:00:00Z  2024-05-01T03:00:00Z  Error: It failed',
      `6 messages parked in "${queue}.error".`,
      '',
    ]);
    for (const [filters, bodies] of [
      ['--error timeout', [1, 2, 4, 5]],
      ['--error timeout --limit 3', [1, 2, 4]],
      ['--id m1 --id m5', [1, 5]],
      ['--routing-key #.paid', [0, 3]],
      ['--type refund', [3]],
      ['--body 4', [4]],
      ['--since 2024-05-01T02:00 --until 2024-05-01T06:00+02:00', [2, 3]],
      ['--since 2h', []],
      ['--until 1d --error failed', [0, 3]],
    ]) {
      const shown = jsonLines(await cli(['errors', 'show', queue, '--json', ...filters.split(' ')]));
      expect([filters, shown.map(({ body }) => body)]).toEqual([filters, bodies]);
    }
  });

  it('replays and deletes what a dry run announces', async () => {
    const { witness, queue, errorQueue } = await parked(6);
    const replay = ['errors', 'replay', queue, '--error', 'timeout', '--limit', '3', '--json'];
    const remove = ['errors', 'delete', queue, '--id', 'm3'];

    expect(jsonLines(await cli([...replay, '--dry-run']))).toMatchObject([
      { dryRun: true, count: 3, total: 6 },
    ]);
    expect((await cli([...remove, '--dry-run'])).stdout).toContain('Would delete 1 of 6 messages');
    expect((await cli(remove)).code).toBe(2);
    expect(await witness.depth(errorQueue)).toBe(6);
    expect(jsonLines(await spawned(replay))).toEqual([{ queue: errorQueue, replayed: 3 }]);
    expect((await cli([...remove, '--yes'])).stdout).toContain('Deleted 1 message ');

    expect(contentsOf(await witness.drain(queue))).toEqual([1, 2, 4]);
    expect(contentsOf(await witness.drain(errorQueue))).toEqual([0, 5]);
  });

  it('purges only after a yes from a terminal, or with --yes', async () => {
    const { witness, errorQueue } = await parked(3);
    const purge = ['purge', errorQueue];

    const refused = await Promise.all([
      spawned(purge, { input: 'y\n' }),
      spawned(purge, { input: '\n', preload: AS_TERMINAL }),
      spawned(purge, { input: '', preload: AS_TERMINAL }),
    ]);
    expect(refused.map(({ code }) => code)).toEqual([2, 1, 1]);
    expect(refused[0].stderr).toContain('Add --yes');
    expect(await witness.depth(errorQueue)).toBe(3);

    const asking = start(purge, { input: null, preload: AS_TERMINAL });
    await until(() => asking.output.stderr.includes('(3 now). Go ahead? [y/N]'));
    asking.child.stdin.write('y\n');
    expect(await asking.ended).toMatchObject({ code: 0, stdout: expect.stringContaining('Deleted 3') });
    await fill(witness, errorQueue, [1]);
    expect(jsonLines(await cli([...purge, '--yes', '--json']))).toEqual([{ queue: errorQueue, deleted: 1 }]);
  });

  it('loses nothing when it is killed in a replay, and duplicates nothing when it is interrupted', async () => {
    const { witness, queue, errorQueue } = await parked(2300);
    const replay = (signal) => spawned(['errors', 'replay', queue], { preload: signalAtProgress(signal) });

    const interrupted = await replay('SIGINT');
    const first = contentsOf(await witness.drain(queue));
    expect(interrupted).toMatchObject({ code: 130, stdout: '' });
    expect(interrupted.stderr).toMatch(/^Read 1000 of 2300 messages, replayed \d+\n/);
    expect(interrupted.stderr).toMatch(`Stopped with ${first.length} replayed`);
    expect(await witness.depth(errorQueue)).toBe(2300 - first.length);

    expect(await replay('SIGKILL')).toMatchObject({ signal: 'SIGKILL' });
    const [second, left] = [[], []];
    await until(async () => {
      second.push(...contentsOf(await witness.drain(queue)));
      left.push(...contentsOf(await witness.drain(errorQueue)));
      return new Set([...first, ...second, ...left]).size === 2300;
    });
    expect(Math.min(second.length, left.length)).toBeGreaterThan(0);
  });

  it('stops quietly when its reader has seen enough', async () => {
    const witness = await peer();
    const queue = await witness.declareQueue();
    await fill(
      witness,
      queue,
      range(100).map((id) => String(id).padEnd(20_000)),
    );

    const { child, ended } = start(['peek', queue, '--json', '-n', '100']);
    child.stdout.once('data', () => child.stdout.destroy());

    expect(await ended).toMatchObject({ code: 0, stderr: '' });
    expect(await witness.depth(queue)).toBe(100);
  });

  it('tails an exchange until a limit, a signal, a closed pipe or a lost connection', async () => {
    const witness = await peer();
    const exchange = witness.exchangeName();
    await witness.channel.assertExchange(exchange, 'topic');
    const proxy = await startProxy(rabbitUrl());
    const tails = [
      start(['tail', exchange, 'order.*', '--json', '-n', '2']),
      start(['tail', exchange]),
      start(['tail', exchange]),
      start(['tail', exchange, '--url', proxy.url]),
    ];
    const [limited, signalled, piped, cut] = tails;
    try {
      await until(() => tails.every(({ output }) => output.stderr.includes('Listening')));
      piped.child.stdout.destroy();
      for (const key of ['order.a', 'invoice.b', 'order.c', 'order.d'])
        witness.channel.publish(exchange, key, Buffer.from(`"${key}"`));
      await until(() => signalled.output.stdout.includes('order.d'));
      signalled.child.kill('SIGTERM');
      proxy.cut();

      expect((await Promise.all(tails.map(({ ended }) => ended))).map(({ code }) => code)).toEqual([
        0, 143, 0, 1,
      ]);
      expect(jsonLines(limited.output).map(({ body }) => body)).toEqual(['order.a', 'order.c']);
      expect(signalled.output.stdout).toMatch(/^TIME.*\n.*order\.a.*\n.*invoice\.b/);
      expect(cut.output.stderr).toContain('Lost the connection');
    } finally {
      for (const { child } of tails) child.kill('SIGKILL');
      await proxy.close();
    }
  });

  it("lists and replays the sample's parked order, by the commands in the manual", async () => {
    const witness = await peer();
    const prefix = `${uniqueName('shop')}.`;
    witness.trackQueues(
      ...['billing.orders', 'billing.orders.retry.1000', 'mail.invoices'].map((name) => prefix + name),
    );
    const manual = readFileSync(new URL('../../docs/reference/operating.md', import.meta.url), 'utf8');
    const commands = Array.from(
      manual.matchAll(/^npx nestjs-amqp-broker (.*billing\.orders[^#\n]*)/gm),
      ([, line]) => line.trim().replace('billing.orders', `${prefix}$&`).split(' '),
    );
    const env = { AMQP_URL: rabbitUrl(), SHOP_PREFIX: prefix };
    const shop = spawnFixture(new URL('../../sample/main.ts', import.meta.url), env, { args: ['--serve'] });
    try {
      const [shopUrl] = /http\S+/.exec(await shop.waitForLine(/^Shop: /));
      const [, order] = /Order (\w+):/.exec(await shop.waitForLine('x teapot'));
      const price = {
        method: 'PUT',
        headers: { 'content-type': 'application/json' },
        body: '{"cents":3000}',
      };
      expect((await fetch(`${shopUrl}/prices/teapot`, price)).ok).toBe(true);

      const results = [];
      for (const args of commands) results.push(await spawned(args));

      expect(results).toMatchObject(
        [
          /^1 .*PermanentError: There is no price for teapot/m,
          order,
          'Would replay 1 message ',
          'Replayed 1 message ',
        ].map((text) => ({ code: 0, stdout: expect.stringMatching(text) })),
      );
      await shop.waitForLine(`Order ${order}: charged`);
      expect(await witness.depth(`${prefix}billing.orders.error`)).toBe(0);
    } finally {
      await shop.kill('SIGTERM');
      await witness.channel.deleteExchange(`${prefix}shop`);
    }
  });
});
