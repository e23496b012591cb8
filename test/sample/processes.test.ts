import { afterEach, describe, expect, it } from '@jest/globals';
import { connectPeer, describeRabbit, rabbitUrl, spawnFixture, uniqueName } from '../support/index.js';

const cleanUps: (() => unknown)[] = [];
afterEach(async () => {
  for (const cleanUp of cleanUps.splice(0).reverse()) await cleanUp();
});

function run(file, env = {}, args: string[] = []) {
  const child = spawnFixture(new URL(file, import.meta.url), { AMQP_URL: '', SHOP_PREFIX: '', ...env }, {
    args,
  } as object);
  cleanUps.push(() => child.kill());
  return child;
}

const runSample = (env = {}, args: string[] = []) => run('../../sample/main.ts', env, args);

async function expectTour(sample) {
  const exit = await sample.exited;
  const output = sample.lines.join('\n');
  expect(output).toMatch(/Order (\w+): 2 x coffee[^]*Order \1: charged 25.00 EUR[^]*Order \1: invoice sent/);
  expect(output).toMatch(/Message "(\w+)" .* runs again in 1000 ms[^]*Order \1: invoice sent/);
  expect(output).toMatch(/is parked in ".*billing.orders.error".*There is no price for teapot/);
  expect(exit).toEqual({ code: 0, signal: null });
}

describe('The sample, as a process', () => {
  it('shows its three orders in memory, and ends by itself', async () => {
    const sample = runSample();
    await expectTour(sample);
    expect(sample.lines.join('\n')).toContain('stores nothing on disk');
  });

  it('serves the shop and its broker with --serve, so that the parked order can be mended', async () => {
    const sample = runSample({}, ['--serve']);
    const urlAfter = async (label) => (await sample.waitForLine(label)).split(' ').at(-1);
    const peer = await connectPeer(await urlAfter(/^Broker:/));
    cleanUps.push(() => peer.close());
    const [parked] = await peer.take('billing.orders.error');

    const response = await fetch(`${await urlAfter(/^Shop:/)}/prices/teapot`, {
      method: 'PUT',
      headers: { 'content-type': 'application/json' },
      body: '{"cents":3000}',
    });
    expect(response.status).toBe(204);
    await peer.send('billing.orders', parked.content);

    await sample.waitForLine(`Order ${parked.properties.messageId}: invoice sent`);
    await peer.close();
    expect(await sample.kill('SIGINT')).toEqual({ code: 0, signal: null });
  });

  it('can be tested with the kit and no runner, which leaves nothing open', async () => {
    const script = run('../testing/no-runner.fixture.ts');
    expect(await script.exited).toEqual({ code: 0, signal: null });
    expect(script.lines).toContain('{"status":"retry","open":[]}');
  });
});

describeRabbit('The sample, as a process on RabbitMQ', () => {
  it('shows the same, and leaves the parked order on the broker', async () => {
    const prefix = `${uniqueName('sample')}.`;
    const peer = await connectPeer(rabbitUrl());
    cleanUps.push(async () => {
      await peer.channel.deleteExchange(`${prefix}shop`);
      await peer.close();
    });
    peer.trackQueues(
      ...['billing.orders', 'billing.orders.retry.1000', 'mail.invoices'].map((name) => prefix + name),
    );

    await expectTour(runSample({ AMQP_URL: rabbitUrl(), SHOP_PREFIX: prefix }));

    const parked = await peer.drain(`${prefix}billing.orders.error`);
    expect(parked.map(({ content }) => JSON.parse(content).item)).toEqual(['teapot']);
  });
});
