import { expect, it } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { Respond, Subscribe } from 'nestjs-amqp-broker';
import { until } from '../support/index.js';
import { lostLinks, range, sum } from './setup.js';

const QUICK = {
  backoff: [0, 50, 200],
  defaults: { incoming: { retry: { attempts: 3, delay: 20, factor: 1 } } },
};
const queueNames = (count) => range(count).map((index) => `jobs-${index}`);

/** Providers whose handlers fail for 'bad', and count the rest in `handled`. */
function workers(queues, handled = new Set()) {
  return queues.map((queue) => {
    @Injectable()
    class Worker {
      @Subscribe(queue)
      work(body) {
        if (body === 'bad') throw new Error('bad');
        handled.add(`${queue} ${body}`);
      }
    }
    return Worker;
  });
}

@Injectable()
class Echo {
  @Respond('echo')
  echo(body) {
    return body;
  }
}

/** Sends each queue two sound messages around a bad one, and waits until all have met their fate. */
async function failOnEach(witness, queues, handled, apps) {
  for (const body of [1, '"bad"', 2]) await Promise.all(queues.map((queue) => witness.send(queue, body)));
  const parked = () => Promise.all(queues.map((queue) => witness.depth(`${queue}.error`)));
  await until(
    async () => handled.size === queues.length * 2 && !(await parked()).includes(0),
    () =>
      `all to be handled or parked, with ${handled.size} handled:\n${apps.flatMap(({ logs }) => logs.filter((line) => !line.startsWith('log:'))).join('\n')}`,
    { interval: 200 },
  );
  await until(() => apps.every(({ broker }) => broker.health().status === 'up'));
}

/** Requests and transactions, four of each at once. It resolves with the replies, and undefined for a request that has failed. */
async function callAndCommit(broker) {
  const commit = (n) => broker.transaction(() => broker.publish('audit', n));
  const call = (n) => broker.request('echo', n).catch(() => undefined);
  const [replies] = await Promise.all([Promise.all(range(4).map(call)), Promise.all(range(4).map(commit))]);
  return replies;
}

export function quotaTests({ boot, plan }) {
  const withAudit = { ...QUICK, topology: { queues: [{ name: 'audit' }] } };

  it('four failing queues never reach a quota of ten channels, two connections and their queues', async () => {
    const count = 4;
    const { url, witness } = await plan({ channels: 10, connections: 2, queues: count * 3 });
    const [queues, handled] = [queueNames(count), new Set()];
    const app = await boot({ url, ...QUICK }, { providers: workers(queues, handled) });

    await failOnEach(witness, queues, handled, [app]);

    expect(app.logs.filter((line) => /max-channels|limit/.test(line))).toEqual([]);
    expect(lostLinks(app)).toBe(0);
    expect(sum(queues.map((queue) => app.broker.subscription(queue).counts.retried))).toBe(count * 2);
  });

  it('requests and transactions beside failing messages never reach the documented number of channels', async () => {
    const { url, witness } = await plan({ channels: 4 + 9, connections: 2 });
    const [queues, handled] = [queueNames(3), new Set()];
    const app = await boot({ url, ...withAudit }, { providers: [...workers(queues, handled), Echo] });

    const [replies] = await Promise.all([
      callAndCommit(app.broker),
      failOnEach(witness, queues, handled, [app]),
    ]);

    expect([replies, await witness.depth('audit'), lostLinks(app)]).toEqual([range(4), 4, 0]);
  });

  it.each([
    [4, 5],
    [8, 10],
  ])(
    '%i failing queues keep within a quota of %i channels once they have met it',
    async (count, channels) => {
      const { url, witness } = await plan({ channels });
      const [queues, handled] = [queueNames(count), new Set()];
      const app = await boot(
        { url, ...QUICK, topology: { queueType: 'classic' } },
        { providers: workers(queues, handled) },
      );

      await failOnEach(witness, queues, handled, [app]);

      expect(app.logs).toContainEqual(expect.stringMatching(`^warn: .* to ${channels},.*max-channels`));
      expect(lostLinks(app)).toBeLessThanOrEqual(2);
    },
  );

  it('requests and transactions get their turn within a quota that has been met', async () => {
    const { url, witness } = await plan({ channels: 6 });
    const [queues, handled] = [queueNames(3), new Set()];
    const app = await boot({ url, ...withAudit }, { providers: [...workers(queues, handled), Echo] });
    // The first refusal closes a connection, and fails the requests that are under way on it.
    await Promise.all([callAndCommit(app.broker), failOnEach(witness, queues, handled, [app])]);
    const lost = lostLinks(app);
    handled.clear();
    for (const queue of queues) await witness.drain(`${queue}.error`);

    const [replies] = await Promise.all([
      callAndCommit(app.broker),
      failOnEach(witness, queues, handled, [app]),
    ]);

    expect([replies, await witness.depth('audit'), lostLinks(app)]).toEqual([range(4), 8, lost]);
    expect(app.logs).toContainEqual(expect.stringContaining('max-channels'));
  });

  it('two instances share a quota of channels', async () => {
    const { url, witness } = await plan({ channels: 9 });
    const [queues, handled] = [queueNames(3), new Set()];
    const start = () => boot({ url, ...QUICK }, { providers: workers(queues, handled) });
    const apps = [await start(), await start()];

    await failOnEach(witness, queues, handled, apps);

    expect(sum(apps.map(lostLinks))).toBeLessThanOrEqual(6);
  });

  it('does not start with more queues than channels, and says why', async () => {
    const { url } = await plan({ channels: 4 });

    const start = boot({ url, ...QUICK }, { providers: workers(queueNames(5)) });

    await expect(start).rejects.toThrow(/allows this app 4 channels \(max-channels\)/);
  });

  it.each([
    ['no retry queue', 6, 0],
    ['one retry queue', 7, 1],
  ])('parks for each of three queues when a quota leaves room for %s', async (_, limit, retrying) => {
    const { url, witness } = await plan({ queues: limit });
    const [queues, handled] = [queueNames(3), new Set()];
    const defaults = { incoming: { retry: { attempts: 3, delay: 20, factor: 2 } } };
    const app = await boot({ url, defaults }, { providers: workers(queues, handled) });

    await failOnEach(witness, queues, handled, [app]);

    const retries = queues.map((queue) => app.broker.subscription(queue).counts.retried);
    expect([retries.filter((count) => count === 2).length, sum(retries)]).toEqual([retrying, retrying * 2]);
    expect(app.logs).toContainEqual(expect.stringContaining('queue limit'));
  });

  it("keeps the last queue of a quota for parking, and not for an ordered route's marker or a delay", async () => {
    const { url, witness } = await plan({ queues: 2 });
    const { broker } = await boot({ url, ...QUICK });
    const fail = () => Promise.reject(new Error('bad'));
    const subscription = await broker.subscribe('entries', fail, { orderBy: () => 1 });

    await expect(broker.publish('entries', 0, { delay: 100 })).rejects.toThrow('queue limit');
    await witness.send('entries', 1);

    await until(() => subscription.counts.parked === 1);
    expect(await witness.depth('entries.error')).toBe(1);
  });

  it('starts with declareFailureQueues when a quota leaves room only for the error queues', async () => {
    const { url, witness } = await plan({ queues: 4 });
    const [queues, handled] = [queueNames(2), new Set()];
    const app = await boot(
      { url, ...QUICK, topology: { declareFailureQueues: true } },
      { providers: workers(queues, handled) },
    );

    await failOnEach(witness, queues, handled, [app]);

    expect(app.logs).toContainEqual(expect.stringContaining('queue limit'));
  });
}
