import { afterAll, afterEach, beforeAll, expect, it } from '@jest/globals';
import { connectPeer, describeRabbit, rabbitUrl, spawnFixture, until } from '../support/index.js';
import { bodies, proxyTo, range } from '../support/faults.js';

const WORKER = new URL('./worker.fixture.ts', import.meta.url);

describeRabbit('A real process', () => {
  const workers: any[] = [];
  let witness, patient;

  const spawn = (queue, role, options = {}, url = rabbitUrl()) =>
    spawnFixture(WORKER, { SERVER_URL: url, QUEUE: queue, ROLE: role, OPTIONS: JSON.stringify(options) });
  const start = (...args: Parameters<typeof spawn>) => workers[workers.push(spawn(...args)) - 1];
  const reported = ({ lines }, what) =>
    lines.flatMap((line) => (line.startsWith(what) ? line.slice(what.length + 1) : []));

  // The last test takes 31 seconds, which pass while the others run.
  beforeAll(async () => {
    witness = await connectPeer(rabbitUrl());
    const [queue, bytes] = [await witness.declareQueue(), Buffer.from(' "f\\u0061ils"\r\n')];
    witness.trackQueues(...[1000, 5000, 25_000].map((delay) => `${queue}.retry.${delay}`));
    patient = { queue, bytes, since: Date.now(), worker: spawn(queue, 'works') };
    await witness.send(queue, bytes, { contentType: 'application/json' });
  });
  afterEach(() => Promise.all(workers.splice(0).map((worker) => worker.kill())));
  afterAll(async () => {
    await patient?.worker.kill();
    await witness?.close();
  });

  it('loses nothing when it is killed', async () => {
    const queue = await witness.declareQueue();
    for (const n of range(500)) witness.channel.sendToQueue(queue, Buffer.from(`${n}`));
    await witness.channel.waitForConfirms();
    const first = start(queue, 'stalls');
    await first.waitForLine('started 149');

    await first.kill();

    const left = bodies(await witness.take(queue, 400));
    expect(reported(first, 'handled').map(Number)).toEqual(range(100));
    expect(left).toEqual(range(500).slice(100));
  });

  it('is killed by one message only so often, and then handles the rest', async () => {
    const queue = await witness.declareQueue('poisoned', { arguments: { 'x-queue-type': 'quorum' } });
    for (const body of ['"poison"', '1', '2']) await witness.send(queue, body);
    const options = { defaults: { incoming: { maxDeliveries: 2 } } };

    for (const _ of range(2)) expect((await start(queue, 'works', options).exited).signal).toBe('SIGKILL');
    const survivor = start(queue, 'works', options);

    await until(() => reported(survivor, 'handled').length === 2, undefined, { timeout: 60_000 });
    expect(bodies(await witness.take(`${queue}.error`))).toEqual(['poison']);
  });

  it('finishes and acks its running handler on SIGTERM', async () => {
    const queue = await witness.declareQueue();
    const worker = start(queue, 'signalled');
    await worker.waitForLine('left:');
    await witness.send(queue, 1);
    await worker.waitForLine('started 1');

    await worker.kill('SIGTERM');

    expect(worker.lines.slice(-2)).toEqual(['handled 1', 'destroyed']);
    expect(await witness.depth(queue)).toBe(0);
  });

  it.each([
    ['is connected', 'late CLOSED', {}],
    ['has lost its broker', 'late CLOSED', { backoff: [60_000], shutdownTimeout: 1000 }],
    ['has failed to start', 'start STARTUP_TIMEOUT', { backoff: [60_000], startupTimeout: 100 }],
  ])('ends by itself, with no timer or socket left, when it %s', async (state, lastWord, options) => {
    const [queue, proxy] = [witness.queueName(), await proxyTo(rabbitUrl())];
    witness.trackQueues(`${queue}.retry.1000`, `${queue}.retry.5000`, `${queue}.retry.25000`);
    if (state === 'has failed to start') proxy.refuse();
    const worker = start(queue, 'closes', options, proxy.url);
    if (state !== 'has failed to start') {
      await worker.waitForLine('started fails');
      await until(async () => (await witness.depth(`${queue}.retry.1000`)) >= 0);
    }
    if (state === 'has lost its broker') proxy.cut();

    worker.child.stdin.end();

    expect(await worker.exited).toEqual({ code: 0, signal: null });
    expect(worker.lines.slice(-2)).toEqual([lastWord, 'left: nothing']);
  });

  it('with no options runs a throwing handler four times in 31 seconds, and parks the bytes unchanged', async () => {
    const { queue, bytes, since, worker } = patient;
    await until(() => witness.depth(`${queue}.error`), undefined, { timeout: 100_000, interval: 200 });

    const [parked, ...more] = await witness.drain(`${queue}.error`);
    const { headers } = parked.properties;
    expect(reported(worker, 'started')).toEqual(Array(4).fill('fails'));
    expect([parked.content.equals(bytes), more, await witness.depth(queue)]).toEqual([true, [], 0]);
    expect(headers).toMatchObject({ 'retry-attempt': 4, 'error-message': 'It broke' });
    expect(Date.parse(headers['error-time']) - since).toBeGreaterThanOrEqual(31_000);
  });
});
