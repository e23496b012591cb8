// node --expose-gc --import ./scripts/register-typescript.js test/dashboard/measure-snapshot.ts [COUNT] [TYPE]
// Opens the page of a queue with many parked messages of 1 KiB in Chromium, reads them all and replays them.
// Prints the time of each step, and the growth of the app's live memory.
import assert from 'node:assert/strict';
import { NestFactory } from '@nestjs/core';
import { AmqpModule, Broker } from 'nestjs-amqp-broker';
import { AmqpDashboardModule } from 'nestjs-amqp-broker/dashboard';
import { fill, parkedHeaders, range, withErrorQueue } from '../queues/setup.js';
import { connectPeer } from '../support/peer.js';
import { startRabbit } from '../support/rabbit-node.js';
import { until } from '../support/wait.js';
import { launchChromium } from './chromium.js';

const count = Number(process.argv[2] ?? 100_000);
const node = process.env.TEST_AMQP_URL ? undefined : await startRabbit();
const url = node?.url ?? process.env.TEST_AMQP_URL;
const witness = await connectPeer(url);
const imports = [AmqpModule.forRoot({ url }), AmqpDashboardModule.register({ authorize: () => true })];
const app = await NestFactory.create({ module: class AppModule {}, imports }, { logger: false });
await app.listen(0, '127.0.0.1');
const broker = app.get(Broker);
const browser = await launchChromium();

function liveBytes() {
  globalThis.gc();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

async function measure(label, queue, work) {
  const before = liveBytes();
  let peak = before;
  const sampling = setInterval(() => (peak = Math.max(peak, liveBytes())), 1000);
  const since = performance.now();
  const seconds = () => ((performance.now() - since) / 1000).toFixed(1);
  await work();
  const shown = seconds();
  await until(() => !broker.runtime.queueAccess.turns.isTaken(`${queue}.error`), 'the end of the look', {
    timeout: 120_000,
  });
  clearInterval(sampling);
  console.log(
    `${label}: shown in ${shown} s, over in ${seconds()} s, +${((peak - before) / 2 ** 20).toFixed(0)} MiB`,
  );
}

try {
  for (const type of process.argv[3] ? [process.argv[3]] : ['classic', 'quorum']) {
    const queue = await withErrorQueue(witness, type);
    await (await broker.subscribe(queue, () => {})).pause();
    for (let start = 0; start < count; start += 2000) {
      const bodies = range(Math.min(2000, count - start), start).map((id) => String(id).padEnd(1022));
      await fill(witness, `${queue}.error`, bodies, () => ({
        persistent: true,
        headers: parkedHeaders(queue),
      }));
    }
    const page = await browser.newPage();
    page.setDefaultTimeout(120_000);
    const press = (name) => page.getByRole('button', { name }).last().click();
    const firstScreen = async () => {
      await page.goto('about:blank');
      await page.goto(`${await app.getUrl()}/amqp#/?queue=${queue}`);
      await page.locator('.messages tbody tr').nth(24).waitFor();
    };

    // Run from the source, the page is bundled at its first request.
    await page.goto(`${await app.getUrl()}/amqp`);
    await measure(`${type}, first screen`, queue, firstScreen);
    await measure(`${type}, read all`, queue, async () => {
      await press(/^Read all/);
      await page.getByText(`: ${count.toLocaleString('en')} messages.`).waitFor();
    });
    await measure(`${type}, replay all`, queue, async () => {
      await press(/^Replay$/);
      await press(/^Replay .* messages$/);
      await page.getByText('Done.').waitFor();
    });
    assert.deepEqual([await witness.depth(queue), await witness.depth(`${queue}.error`)], [count, 0]);
    await page.close();
    await broker.subscription(queue).stop();
    await witness.channel.purgeQueue(queue);
  }
} finally {
  await browser.close();
  await app.close();
  await witness.close();
  await node?.close();
}
