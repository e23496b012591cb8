import { describe, expect, it } from '@jest/globals';
import { createClient } from '@redis/client';
import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { deduplicate } from 'nestjs-amqp-broker';
import { describeBrokers, useApps } from '../support/app.js';
import { describeRabbit, freePort, startServerProcess, until } from '../support/index.js';
import { redisStore } from './redis-store.js';
import { counted, NEVER, useStage } from '../support/stage.js';

const byBody = (options = {}) => ({ pipeThrough: [deduplicate({ key: ({ body }) => body, ...options })] });
const read = (path) => readFileSync(new URL(path, import.meta.url), 'utf8');

describeBrokers('deduplicate()', (apps) => {
  const { stage, gate } = useStage(apps);

  it('runs concurrent duplicates once for each queue, and always what has no key', async () => {
    const { subscribe, send, broker, witness, queue } = await stage();
    const { promise, resolve } = gate();
    const runs = [];
    const route = { pipeThrough: [deduplicate()] };
    const other = witness.queueName();
    const subscription = await subscribe((body) => (runs.push(body), promise), route);
    await broker.subscribe(other, (body) => runs.push(body), route);
    await send(['first', 'copy', 'copy'], { messageId: 'one' });
    for (const body of [0, 0]) await witness.send(queue, body, { contentType: 'application/json' });
    await counted(subscription, { pending: 5 });
    resolve();
    await counted(subscription, { acked: 5 });
    await broker.publish(other, 'elsewhere', { messageId: 'one' });
    await counted(broker.subscription(other), { acked: 1 });
    expect(runs.sort()).toEqual([0, 0, 'elsewhere', 'first']);
  });

  it('records a key only after a success', async () => {
    const { subscribe, send } = await stage();
    const ways = [
      () => JSON.parse('{'),
      (message) => message.retry(),
      (message) => message.requeue(),
      () => 0,
    ];
    let runs = 0;
    const subscription = await subscribe((_, message) => ways[runs++](message), byBody());
    await send(['a']);
    await counted(subscription, { acked: 1 });
    await send(['a']);
    await counted(subscription, { acked: 2 });
    expect(runs).toBe(4);
  });

  it('forgets the oldest key beyond maxKeys, and any key after ttl', async () => {
    const bounded = await stage();
    const runs = [];
    const subscription = await bounded.subscribe((body) => runs.push(body), {
      ...byBody({ maxKeys: 2 }),
      concurrency: 1,
    });
    await bounded.send([...'abacbadca']);
    await counted(subscription, { acked: 9 });
    expect(runs.join('')).toBe('abcadca');

    const brief = await stage();
    let calls = 0;
    await brief.subscribe(() => calls++, byBody({ ttl: 20 }));
    await until(async () => (await brief.send(['a']), calls >= 3));
  });

  it('runs again, and not before its end, what was running when its link was lost', async () => {
    const { subscribe, send, proxy } = await stage({ proxied: true });
    const { promise, resolve } = gate();
    let runs = 0;
    const subscription = await subscribe(() => (runs++, promise), byBody());
    await send(['a']);
    await until(() => runs === 1);
    proxy.cut();
    await counted(subscription, { received: 2 });
    expect(runs).toBe(1);
    resolve();
    await counted(subscription, { acked: 1 });
    expect(runs).toBe(2);
  });

  it('does not start a duplicate that timed out while it waited', async () => {
    const { subscribe, send } = await stage();
    const { promise, resolve } = gate();
    const runs = [];
    const handler = (body) => (runs.push(body), body === 'a' ? promise : undefined);
    const subscription = await subscribe(handler, { ...byBody(), timeout: 50, retry: false });
    await send(['a', 'a']);
    await counted(subscription, { parked: 2 });
    resolve();
    await send(['b']);
    await until(() => runs.includes('b'));
    expect(runs).toEqual(['a', 'b']);
  });

  it('keeps duplicates out of a batch, and records only the messages that succeeded', async () => {
    const { subscribe, send } = await stage();
    const batches = [];
    const handler = (bodies, messages) => void (batches.push(bodies.join('')) === 1 && messages[1].reject());
    const subscription = await subscribe(handler, { ...byBody(), batch: { size: 2, wait: NEVER } });
    await send([...'aab']);
    await counted(subscription, { acked: 2, rejected: 1 });
    await send([...'abc']);
    await counted(subscription, { acked: 5 });
    expect(batches).toEqual(['ab', 'bc']);
  });

  it('retries when the store cannot be read, and warns when it cannot be written', async () => {
    const { subscribe, send, logs } = await stage();
    let [reads, runs] = [0, 0];
    const down = () => Promise.reject(new Error('The store is down'));
    const store = { has: () => (reads++ === 0 ? down() : false), add: down };
    const subscription = await subscribe(() => runs++, byBody({ store }));
    await send(['a']);
    await counted(subscription, { retried: 1, acked: 1 });
    expect(runs).toBe(1);
    expect(logs).toContainEqual(expect.stringMatching(/^warn: .*not recorded: The store is down/));
  });

  it('refuses a store that is none, and an outgoing route', async () => {
    expect(() => deduplicate({ store: { has: () => false } })).toThrow('store.add');
    await expect(stage({ outgoing: { out: byBody() } })).rejects.toThrow('is for incoming routes');
  });
});

it('shows in the manual the Redis store that is tested here', () => {
  expect(read('../../docs/reference/deduplication.md')).toContain(
    `\`\`\`ts\n${read('redis-store.ts')}\`\`\``,
  );
});

const describeRedis = spawnSync('redis-server', ['--version']).error ? describe.skip : describeRabbit;

describeRedis('deduplicate() on a private redis-server', () => {
  const { stage } = useStage(useApps());

  it('shares keys between instances, with their ttl, and runs nothing while Redis is away', async () => {
    const port = await freePort();
    const settings = ['--port', String(port), '--bind', '127.0.0.1', '--save', ''];
    const server = await startServerProcess('redis-server', settings, { ports: [port], cwd: tmpdir() });
    const redis = createClient({ url: `redis://127.0.0.1:${port}`, disableOfflineQueue: true });
    try {
      await redis.on('error', () => {}).connect();
      const [first, second] = [await stage(), await stage()];
      const runs = [];
      const start = ({ broker }) =>
        broker.subscribe(
          first.queue,
          (body) => runs.push(body),
          byBody({ store: redisStore(redis), ttl: NEVER }),
        );

      const earlier = await start(first);
      await first.send(['a']);
      await counted(earlier, { acked: 1 });
      await earlier.stop();
      const later = await start(second);
      await first.send(['a', 'b']);
      await counted(later, { acked: 2 });
      const left = await redis.pTTL(`handled:${JSON.stringify([first.queue, 'a'])}`);
      expect(left).toBeGreaterThan(NEVER / 2);
      expect(left).toBeLessThanOrEqual(NEVER);

      await server.end('SIGKILL');
      await first.send(['c']);
      await counted(later, { retried: 3, parked: 1 });
      expect(runs).toEqual(['a', 'b']);
    } finally {
      if (redis.isOpen) redis.destroy();
      await server.end('SIGKILL');
    }
  });
});
