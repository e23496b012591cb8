import { once } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import * as http from 'node:http';
import * as https from 'node:https';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, describe, expect, it } from '@jest/globals';
import {
  errorQueueArguments,
  retryQueueArguments,
  waitingQueueArguments,
} from '../../lib/pipeline/stored-format.js';
import { useApps } from '../support/app.js';
import {
  createCertificates,
  describePrivateRabbit,
  freePort,
  rabbitAtLeast,
  startCluster,
  startRabbit,
  until,
} from '../support/index.js';
import { managedVhost } from './managed-vhost.js';
import { inProcess, jsonLines, startCli } from './process.js';

const MANAGED = { plugins: ['rabbitmq_management'], config: { collect_statistics_interval: 500 } };
const DAY = 86_400_000;
const QUORUM = { 'x-queue-type': 'quorum' };
const FORMAT_1 = { quorum: false, keepsKey: false };
const FORMAT_2 = { quorum: true, keepsKey: true };
const OWN_QUEUES = {
  'c.error': errorQueueArguments(false),
  'c.retry.5000': retryQueueArguments('c', 5000, FORMAT_1),
  'dev.nest-delay.2.8192': waitingQueueArguments(8192, 'dev.nest-delay.2.4096', true),
  'dev.nest-delay.2.queue.dev.a.error': waitingQueueArguments(0, 'dev.nest-delay.due', true),
  'dev.nest-delay.2.sink': { ...QUORUM, 'x-message-ttl': 0 },
  'dev.nest-delay.8192': { 'x-message-ttl': 8192, 'x-dead-letter-exchange': 'dev.nest-delay.4096' },
  'dev.nest-delay.error': {},
  'q.error': errorQueueArguments(true),
  'q.retry.5000': retryQueueArguments('q', 5000, FORMAT_2),
};
const [C_ERROR, C_RETRY, LEVEL, LANE, SINK, DELAY, DELAY_ERROR, Q_ERROR, Q_RETRY] = Object.keys(OWN_QUEUES);

const dangersOf = ({ findings }) => findings.filter(({ level }) => level === 'danger');
const commandsIn = ({ stdout }) => stdout.match(/^ *rabbitmqctl .*/gm);

const servers = [];
afterEach(() => servers.splice(0).forEach((server) => server.close().closeAllConnections()));
async function listen(server) {
  servers.push(server);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return `127.0.0.1:${server.address().port}`;
}

describePrivateRabbit('With the management plugin', () => {
  let node;
  beforeAll(async () => void (node = await startRabbit(MANAGED)));
  afterAll(() => node?.close());
  const { boot } = useApps(() => node.url);

  /** Leaves two messages parked, one waiting for a retry and one delayed, for each of a classic and a quorum queue. */
  async function runApp({ url }) {
    const topology = { queues: [{ name: 'mail' }, { name: 'orders', type: 'quorum' }] };
    const { app, broker } = await boot({ url, topology });
    for (const queue of ['mail', 'orders']) {
      const subscription = await broker.subscribe(queue, (body, message) =>
        body === 'retry' ? message.retry(DAY / 24) : message.park('No'),
      );
      for (const body of ['park', 'park', 'retry']) await broker.publish(queue, body);
      await broker.publish(queue, 'later', { delay: 2 ** 20 });
      await until(() => subscription.counts.parked === 2 && subscription.counts.retried === 1);
    }
    await app.close();
  }

  it('dashboard shows every queue of the virtual host, with the retry queues that it has', async () => {
    const vhost = await managedVhost(node);
    await runApp(vhost);
    const { child, output, ended } = startCli(vhost.url, ['dashboard', '--management', node.managementUrl]);
    try {
      await until(
        () => output.stdout.endsWith('\n'),
        () => `a link: ${output.stderr}`,
        { timeout: 100_000 },
      );
      const link = output.stdout.trim();
      const [cookie] = (await fetch(link, { redirect: 'manual' })).headers.get('set-cookie').split(';');
      const rows = async () =>
        (await (await fetch(link.replace(/\?.*/, '/api/overview'), { headers: { cookie } })).json()).queues;

      await until(async () => (await rows()).every(({ parked }) => parked !== null));

      expect(await rows()).toMatchObject(
        ['mail', 'orders'].map((name) => ({ name, ready: 0, waiting: 1, parked: 2 })),
      );
    } finally {
      child.kill();
      await ended;
    }
  });

  it('does not blame the login for a wrong path', async () => {
    const { url } = await managedVhost(node);

    const { stderr } = await inProcess(url, ['queues', '--management', `${node.managementUrl}/api/queues`]);

    expect(stderr).toMatch(/Check --management\.\n$/);
  });

  if (rabbitAtLeast('4.3'))
    it('says that a delayed-retry policy holds back what a look has given back, and names the policy', async () => {
      const vhost = await managedVhost(node);
      const cli = (...args) => inProcess(vhost.url, args);
      await vhost.policy('patient', { 'delayed-retry-type': 'all', 'delayed-retry-min': 600_000 });
      await vhost.queue('a', { 'x-queue-type': 'quorum' });
      await vhost.queue('a.error', errorQueueArguments(true));
      for (const body of ['1', '2']) await cli('publish', 'a.error', body);

      const [first, second] = [await cli('errors', 'a'), await cli('errors', 'replay', 'a')];

      for (const { stderr } of [first, second])
        expect(stderr).toContain('2 message(s) of "a.error" are held back');
      expect((await cli('export', 'a.error')).code).toBe(1);
      expect((await vhost.doctor()).findings).toMatchObject([{ policy: 'patient', queues: ['a.error'] }]);
    });

  describe('doctor', () => {
    it("prints commands that save a real app's messages from a policy and an operator policy", async () => {
      const vhost = await managedVhost(node);
      const purge = async (queue) =>
        jsonLines(await inProcess(vhost.url, ['purge', queue, '--yes', '--json']))[0]?.deleted;
      await runApp(vhost);
      const held = {
        'mail.error': 2,
        'mail.retry.3600000': 1,
        'nest-delay.2.1048576': 2,
        'orders.error': 2,
        'orders.retry.3600000': 1,
      };
      await vhost.policy('tidy', { expires: DAY }, { priority: 7, 'apply-to': 'all' });
      await vhost.operatorPolicy(
        'cap',
        { 'max-length': 1000 },
        { pattern: '^(mail|orders|nest|other)', priority: -3 },
      );

      const report = await startCli(vhost.url, ['doctor', '--management', node.managementUrl]).ended;

      expect(report).toMatchObject({ code: 1, stderr: expect.stringContaining('2 policies endanger') });
      expect(report.stdout).toMatch(/DANGER: The policy "tidy"[^]*DANGER: The operator policy "cap"/);
      for (const queue of Object.keys(held)) expect(report.stdout).toContain(`    ${queue}\n`);
      const [first, second] = commandsIn(report);
      await vhost.shell(first);
      expect(dangersOf(await vhost.doctor())).toMatchObject([{ policy: 'cap' }]);
      await vhost.shell(second);
      expect((await vhost.doctor()).findings).toMatchObject([
        { level: 'warning', policy: 'tidy', queues: ['orders'] },
        { level: 'warning', policy: 'cap', queues: ['mail', 'orders'] },
      ]);
      expect(await vhost.cli(['doctor'])).toMatchObject({
        code: 0,
        stdout: expect.stringMatching(/^No policy endangers/m),
      });

      // Now the policies bite, as the queues that are not shielded show.
      await vhost.operatorPolicy(
        'cap',
        { 'max-length': 0 },
        { pattern: '^(mail|orders|nest|other)', priority: -3 },
      );
      await vhost.queue('other');
      expect(await inProcess(vhost.url, ['publish', 'other', '1'])).toMatchObject({ code: 0 });
      expect(await purge('other')).toBe(0);
      await vhost.policy('tidy', { expires: 500 }, { priority: 7, 'apply-to': 'all' });
      await until(async () => (await vhost.queues()).every(({ name }) => name.includes('.')));
      for (const [queue, count] of Object.entries(held))
        expect([queue, await purge(queue)]).toEqual([queue, count]);
    });

    it('quotes names and patterns for the shell, and keeps the harmless keys', async () => {
      const odd = `-it's "ü" $(echo x) \`echo y\`; * \\ !`;
      const vhost = await managedVhost(node, odd);
      const pattern = `^it's|"a b"$|\\$HOME`;
      await vhost.queue("it's.error");
      await vhost.policy(`${odd}\n\x1b[2J`, { expires: DAY, 'dead-letter-exchange': odd }, { pattern });

      const report = await vhost.cli(['doctor']);
      const { words, stderr } = await vhost.shell(commandsIn(report)[0]);

      expect(report.stdout).not.toContain('\x1b');
      expect(stderr).toBe('');
      expect(words).toEqual([
        'set_policy',
        `--vhost=${odd}`,
        '--priority=1',
        '--apply-to=queues',
        `nestjs-amqp-broker-shield-${odd}\\n\\u001b[2J`,
        expect.stringContaining(`(?:${pattern})`),
        JSON.stringify({ 'dead-letter-exchange': odd }),
      ]);
      expect(await vhost.doctor()).toEqual({ code: 0, findings: [] });
      await until(async () => (await vhost.queues())[0].policy === words[4]);
    });

    it('names the queues that each key can harm, and no others', async () => {
      const vhost = await managedVhost(node);
      for (const [queue, args] of Object.entries(OWN_QUEUES)) await vhost.queue(queue, args);
      const all = Object.keys(OWN_QUEUES);
      const allBut = (...spared) => all.filter((queue) => !spared.includes(queue));

      for (const [definition, queues] of [
        [{ expires: DAY }, all],
        [{ 'message-ttl': 4999 }, allBut(LANE, SINK)],
        [{ 'message-ttl': 5000 }, [C_ERROR, LEVEL, DELAY, DELAY_ERROR, Q_ERROR]],
        [{ 'max-length-bytes': 1e9 }, [C_ERROR, C_RETRY, DELAY, DELAY_ERROR, Q_ERROR]],
        [{ 'max-length': 9, overflow: 'reject-publish' }, [DELAY, DELAY_ERROR]],
        [{ 'max-length': 9, overflow: 'reject-publish-dlx' }, allBut(C_ERROR, SINK)],
        [{ overflow: 'drop-head' }, [LEVEL, LANE, Q_RETRY]],
        [{ 'dead-letter-exchange': 'x', 'dead-letter-routing-key': 'dead' }, [LEVEL, LANE, DELAY]],
        [{ 'delivery-limit': 50 }, [Q_ERROR]],
        [{ 'dead-letter-exchange': 'x' }, undefined],
      ]) {
        await vhost.policy('p', definition);
        const report = await vhost.doctor();
        expect([definition, report.code, dangersOf(report)[0]?.queues]).toEqual([
          definition,
          queues ? 1 : 0,
          queues,
        ]);
      }
    });

    it('blames the policy that the broker applies', async () => {
      const vhost = await managedVhost(node);
      for (const queue of ['a', 'b', 'c', 'Upper']) await vhost.queue(`${queue}.error`);
      for (const queue of ['qa', 'qb']) await vhost.queue(`${queue}.error`, QUORUM);
      const expires = { expires: DAY };
      await vhost.policy('outranked', expires, { priority: -1 });
      await vhost.policy('rest', expires);
      await vhost.policy('harmless', { 'dead-letter-exchange': 'x' }, { pattern: '^b', priority: 1 });
      await vhost.policy('exchanges', expires, { priority: 9, 'apply-to': 'exchanges' });
      await vhost.policy('streams', { ...expires, 'max-age': '1D' }, { priority: 9 });
      await vhost.policy('quorum', { ...expires, 'delivery-limit': 99 }, { pattern: 'a\\.', priority: 2 });
      await vhost.policy(
        'classic',
        { ...expires, 'queue-mode': 'lazy' },
        { pattern: '^(c|qb)', priority: 2 },
      );
      await vhost.policy('pcre', expires, { pattern: '(?i)\\Aupper', priority: 3 });
      if (rabbitAtLeast('4.0'))
        await vhost.policy('typed', expires, { pattern: 'b\\.', priority: 4, 'apply-to': 'quorum_queues' });

      const report = await vhost.doctor();

      const blamed = dangersOf(report).flatMap(({ policy, queues }) =>
        queues.map((queue) => `${queue} ${policy}`),
      );
      const applied = await until(async () => {
        const listed = await vhost.queues();
        const current = listed
          .filter(({ policy }) => policy !== 'harmless')
          .map(({ name, policy }) => `${name} ${policy}`);
        return current.every((line) => blamed.includes(line)) && current;
      });
      expect(blamed.sort()).toEqual(applied.sort());
      expect(blamed).toEqual(expect.arrayContaining(['a.error rest', 'qa.error quorum', 'Upper.error pcre']));
      expect(report.findings.at(-1)).toMatchObject({ level: 'unchecked', policy: 'pcre' });
    });

    it('distrusts a tie of priorities', async () => {
      const vhost = await managedVhost(node);
      await vhost.queue('a.error');
      for (const name of ['a', 'z']) await vhost.policy(name, { 'dead-letter-exchange': 'x' });
      await vhost.policy('m', { expires: DAY });

      expect(dangersOf(await vhost.doctor())).toMatchObject([{ policy: 'm', queues: ['a.error'] }]);
    });

    it('sees the danger to queues that do not exist yet, or any more', async () => {
      const vhost = await managedVhost(node);
      await vhost.policy('p', { expires: DAY }, { pattern: '\\.error$' });
      expect(await vhost.doctor()).toMatchObject({
        code: 1,
        findings: [{ futureQueues: ['<queue>.error', 'nest-delay.error'] }],
      });

      await vhost.queue('cache');
      await vhost.policy('p', { 'message-ttl': 10_000 }, { pattern: '^cache' });
      const futureQueues = ['cache.error', 'cache.retry.25000'];
      expect(await vhost.doctor()).toMatchObject({ code: 0, findings: [{ level: 'warning', futureQueues }] });

      await vhost.queue('cache.retry.10', retryQueueArguments('cache', 10, FORMAT_2));
      expect(await vhost.doctor()).toMatchObject({
        code: 1,
        findings: [{ queues: [], futureQueues: ['cache.error'] }],
      });

      await vhost.policy('p', { expires: DAY }, { pattern: '^cache$' });
      expect(await vhost.doctor()).toEqual({ code: 0, findings: [] });
    });

    it('warns of low delivery limits, and of a classic retry queue', async () => {
      const vhost = await managedVhost(node);
      await vhost.queue('by-argument', { ...QUORUM, 'x-delivery-limit': 14 });
      await vhost.queue('by-policy', QUORUM);
      await vhost.queue('enough', { ...QUORUM, 'x-delivery-limit': 15 });
      await vhost.queue('full');
      await vhost.queue('full.retry.10', retryQueueArguments('full', 10, FORMAT_1));
      await vhost.operatorPolicy('low', { 'delivery-limit': 3 }, { pattern: 'policy$' });

      const warning = (message, queue) => ({
        level: 'warning',
        message: expect.stringMatching(message),
        queues: [queue],
      });
      expect(await vhost.doctor()).toMatchObject({
        code: 0,
        findings: [
          warning(/x-delivery-limit sets a delivery limit of 14/, 'by-argument'),
          warning(/operator policy "low" sets a delivery limit of 3/, 'by-policy'),
          warning(/classic queues.*Delete each while it is empty/, 'full.retry.10'),
        ],
      });
    });

    it('warns of a length limit that a replay cannot see, unless the queue refuses when it is full', async () => {
      const vhost = await managedVhost(node);
      await vhost.queue('drops');
      await vhost.queue('refuses', { 'x-overflow': 'reject-publish' });
      await vhost.queue('unparked');
      for (const queue of ['drops.error', 'refuses.error']) await vhost.queue(queue);
      await vhost.policy('cap', { 'max-length': 5 }, { pattern: '^(drops|refuses|unparked)$' });

      expect(await vhost.doctor()).toMatchObject({
        code: 0,
        findings: [{ level: 'warning', policy: 'cap', queues: ['drops'] }],
      });
    });

    it('names a retry queue that cannot hand a message on, which queues counts as waiting', async () => {
      const vhost = await managedVhost(node);
      await vhost.queue('gone.retry.10', retryQueueArguments('gone', 10, { quorum: true, keepsKey: false }));
      await inProcess(vhost.url, ['publish', 'gone.retry.10', '1']);

      const [finding] = await until(
        async () => {
          const { findings } = await vhost.doctor();
          return findings.length > 0 && findings;
        },
        'a finding',
        { interval: 200 },
      );

      expect(finding).toMatchObject({
        level: 'warning',
        message: expect.stringContaining('has not taken'),
        queues: ['gone.retry.10'],
      });
      expect(jsonLines(await vhost.cli(['queues', '--json']))).toMatchObject([{ queue: 'gone', waiting: 1 }]);
    });

    it('tells a user with few rights of policies and alarms, and of what it could not check', async () => {
      const vhost = await managedVhost(node);
      await vhost.queue('a.error');
      await vhost.operatorPolicy('tidy', { expires: DAY });
      const user = await vhost.user('management', { configure: '', read: '', write: '' });

      await node.alarm(true);
      try {
        const report = await until(async () => {
          const current = await vhost.doctor(user);
          return current.findings.length === 3 && current;
        });
        expect(report).toMatchObject({
          code: 1,
          findings: [
            { level: 'danger', policy: 'tidy', queues: ['a.error'] },
            { level: 'warning', message: expect.stringContaining(`${node.name} has a memory alarm`) },
            { level: 'unchecked', message: expect.stringContaining('"monitoring"') },
          ],
        });
      } finally {
        await node.alarm(false);
      }
    });
  });

  it('queues counts what is ready, waiting and parked', async () => {
    const vhost = await managedVhost(node);
    expect(await vhost.cli(['queues'])).toEqual({
      code: 0,
      stdout: '',
      stderr: expect.stringContaining('no queues'),
    });
    await runApp(vhost);
    for (const body of ['1', '2', '3']) await inProcess(vhost.url, ['publish', 'mail', body]);
    const user = await vhost.user('management');
    const table = [
      'QUEUE       TYPE     READY  UNACKED  WAITING  PARKED',
      'mail        classic  3      0        1        2',
      'nest-delay  -        0      0        2        0',
      'orders      quorum   0      0        1        2',
      '',
    ].join('\n');

    let printed;
    await until(
      async () => (printed = (await vhost.cli(['queues'], user)).stdout) === table,
      () => `the counts in\n${printed}`,
      { interval: 200 },
    );
    expect(jsonLines(await vhost.cli(['queues', '--json']))[0]).toEqual({
      queue: 'mail',
      type: 'classic',
      ready: 3,
      unacked: 0,
      waiting: 1,
      parked: 2,
    });
  });

  it("queues gives the delay queues one row whatever naming adds, and an ordered route's marker none", async () => {
    const vhost = await managedVhost(node);
    const { broker } = await boot({ url: vhost.url, naming: (name) => `dev.${name}.eu` });
    await broker.subscribe('entries', () => {}, { orderBy: () => 1 });
    await broker.publish('entries', 1, { delay: 16 });
    await broker.publish('entries', 1, { exchange: 'amq.topic', delay: 16 });
    const names = (await vhost.queues()).map(({ name }) => name).join(' ');

    const rows = jsonLines(await vhost.cli(['queues', '--json']));

    expect(names).toMatch(/\.link\..*\.2\.exchange\..*\.2\.queue\..*\.2\.sink/);
    expect(rows.map(({ queue }) => queue)).toEqual(['dev.entries.eu', 'dev.nest-delay.eu']);
  });

  it('both read every page', async () => {
    const vhost = await managedVhost(node);
    const names = Array.from({ length: 501 }, (_, index) => `q${1000 + index}`);
    await boot({
      url: vhost.url,
      topology: { queues: names.map((name) => ({ name, exclusive: true, durable: false })) },
    });
    await vhost.queue('z.error');
    await vhost.policy('last', { expires: DAY }, { pattern: '^z' });

    expect(jsonLines(await vhost.cli(['queues', '--json'])).map(({ queue }) => queue)).toEqual([
      ...names,
      'z',
    ]);
    expect(dangersOf(await vhost.doctor())).toMatchObject([{ policy: 'last', queues: ['z.error'] }]);
  });

  it.each(['doctor', 'queues'])(
    '%s fails for a user who is kept out, and shows no password',
    async (command) => {
      const vhost = await managedVhost(node);
      for (const url of [
        await vhost.user(''),
        await vhost.user('management', null),
        vhost.url.replace(':guest', ':hunter2'),
        `${vhost.url}-missing`,
      ]) {
        const result = await vhost.cli([command], url);
        expect(result).toEqual({
          code: 1,
          stdout: '',
          stderr: expect.stringMatching(/answered 40[14].*the tag "management"/),
        });
        expect(result.stderr).not.toContain('hunter2');
      }
    },
  );

  it("takes the address in any usual form, and trusts the AMQP URL's authority", async () => {
    const vhost = await managedVhost(node);
    await vhost.queue('a');
    const { authority, server } = await createCertificates(node.folder);
    const proxy = https.createServer({ cert: server.cert, key: server.key }, ({ url, headers }, response) => {
      http.get(`${node.managementUrl}${url.replace('/rabbit', '')}`, { headers }, (reply) =>
        reply.pipe(response.writeHead(reply.statusCode)),
      );
    });
    const secure = `https://${await listen(proxy)}/rabbit`;
    const trusting = `${vhost.url.replace('amqp:', 'amqps:')}?cacertfile=${encodeURIComponent(authority.certFile)}`;
    const list = (address, url) => inProcess(url, ['queues', '--json', '--management', address]);

    for (const address of [
      secure,
      ...['/', '/api/', '/#/queues'].map((end) => `${node.managementUrl}${end}`),
    ]) {
      expect(await list(address, trusting)).toEqual({
        code: 0,
        stderr: '',
        stdout: expect.stringContaining(`"queue":"a"`),
      });
    }
    expect(await list(secure, vhost.url)).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/certificate/),
    });
  });
});

describePrivateRabbit('On a cluster with the management plugin', () => {
  let cluster;
  beforeAll(async () => void (cluster = await startCluster(2, MANAGED)));
  afterAll(() => cluster?.close());

  it('doctor names unreplicated queues, and queues gives no count for one that is down', async () => {
    const [first, second] = cluster.nodes;
    const vhost = await managedVhost(first, '/');
    await vhost.queue('replicated', QUORUM);
    await vhost.queue('single', { ...QUORUM, 'x-quorum-initial-group-size': 1 });
    await vhost.queue('classic');

    for (const user of [vhost.url, await vhost.user('management')]) {
      expect(await vhost.doctor(user)).toMatchObject({
        code: 0,
        findings: [{ level: 'warning', queues: ['classic', 'single'] }],
      });
    }

    const fromSecond = await managedVhost(second, '/');
    await first.stop();
    let rows;
    await until(
      async () =>
        (rows = jsonLines(await fromSecond.cli(['queues', '--json']))).every(({ ready }) => ready === null) &&
        rows.length === 3,
      () => `no counts in ${JSON.stringify(rows)}`,
      { interval: 200 },
    );
  });
});

describe('A cacertfile in the AMQP URL', () => {
  let folder;
  beforeAll(async () => void (folder = await mkdtemp(join(tmpdir(), 'authorities-'))));
  afterAll(() => rm(folder, { recursive: true }));

  it('is trusted for the management API beside the usual authorities, and no other is', async () => {
    const [usual, own, stranger] = await Promise.all(
      [1, 2, 3].map(async () => createCertificates(await mkdtemp(join(folder, 'one-')))),
    );
    const url = `amqps://127.0.0.1:${await freePort()}?cacertfile=${encodeURIComponent(own.authority.certFile)}`;
    const listAt = async ({ server: { cert, key } }) => {
      const api = https.createServer({ cert, key }, (_, response) =>
        response.end(JSON.stringify({ items: [], page_count: 1, filtered_count: 0 })),
      );
      const env = { NODE_EXTRA_CA_CERTS: usual.authority.certFile };
      return startCli(url, ['queues', '--management', `https://${await listen(api)}`], { env }).ended;
    };

    expect(await Promise.all([usual, own, stranger].map(listAt))).toMatchObject([
      { code: 0, stderr: expect.stringContaining('no queues') },
      { code: 0, stderr: expect.stringContaining('no queues') },
      { code: 1, stderr: expect.stringContaining('certificate') },
    ]);
  });
});

describe('With no management plugin at the address, doctor', () => {
  const doctor = async (...args) =>
    inProcess(`amqp://me:hunter2@127.0.0.1:${await freePort()}`, ['doctor', ...args]);
  const failure = (code, reason) => ({ code, stdout: '', stderr: expect.stringMatching(reason) });

  it('refuses what is no address', async () => {
    expect(await doctor()).toEqual(failure(2, /--management http:/));
    expect(await doctor('--management', 'amqp://127.0.0.1:1')).toEqual(failure(2, /--management http:/));
    expect(await doctor('--management', 'http://me:hunter2@127.0.0.1:1')).toEqual(
      failure(2, /^--management takes no login[^2]*$/),
    );
  });

  it('names the cause, and follows no redirect', async () => {
    const paths = [];
    const server = http.createServer(({ url }, response) => {
      paths.push(url);
      if (url.startsWith('/page')) response.end('<html>');
      if (url.startsWith('/moved')) response.writeHead(302, { location: '/elsewhere' }).end();
      if (url.startsWith('/stalled')) response.write('{');
    });
    const base = `http://${await listen(server)}`;

    expect(await doctor('--management', `${base}/page`)).toEqual(
      failure(1, /answered 200, and not as RabbitMQ/),
    );
    expect(await doctor('--management', `${base}/moved`)).toEqual(failure(1, /answered 302/));
    for (const path of ['silent', 'stalled']) {
      expect(await doctor('--management', `${base}/${path}`, '--timeout', '200')).toEqual(
        failure(1, /no answer within 200 ms/),
      );
    }
    expect(await doctor('--management', `http://127.0.0.1:${await freePort()}`)).toEqual(
      failure(1, /ECONNREFUSED/),
    );
    expect(paths).not.toContain('/elsewhere');
  });
});
