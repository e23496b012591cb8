// Follows docs/guides/tutorial.md from step 4 to step 7, with the page's own code and the output that it shows.
// Its last step runs under Vitest, in test/package.
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { afterAll, expect, it } from '@jest/globals';
import { launchChromium } from '../dashboard/chromium.js';
import { fileNameOf, parsePage } from '../docs/markdown.js';
import {
  connectPeer,
  describeRabbit,
  freePort,
  isListening,
  rabbitUrl,
  spawnFixture,
  until,
} from '../support/index.js';

const { blocks, prose } = parsePage(
  readFileSync(new URL('../../docs/guides/tutorial.md', import.meta.url), 'utf8'),
);
// Inside the checkout, where its imports resolve.
const FOLDER = new URL('services.generated/', import.meta.url);

function blocksOf(step: number, language: string) {
  const lineOf = (number) => prose.find(({ text }) => text.startsWith(`## ${number}. `))!.line;
  return blocks.filter(
    (one) => one.language === language && one.line > lineOf(step) && one.line < lineOf(step + 1),
  );
}

function writeFilesOf(step: number) {
  for (const block of blocksOf(step, 'ts')) {
    const file = new URL(fileNameOf(block)!, FOLDER);
    mkdirSync(new URL('.', file), { recursive: true });
    writeFileSync(file, block.code);
  }
}

function applyDiffOf(step: number, name: string) {
  const [removed, added] = blocksOf(step, 'diff')[0]!
    .code.split('\n')
    .map((line) => line.slice(1));
  const file = new URL(name, FOLDER);
  writeFileSync(file, readFileSync(file, 'utf8').replace(removed!, added!));
}

const outputOf = (step: number): string[] =>
  blocksOf(step, 'text').flatMap(({ code }) => code.replaceAll('… ', '').trim().split('\n'));

describeRabbit.anyRelease('The tutorial', () => {
  const started: ReturnType<typeof spawnFixture>[] = [];

  async function start(service: string) {
    const port = await freePort();
    const env = { AMQP_URL: rabbitUrl(), PORT: String(port), NO_COLOR: '1' };
    const app = spawnFixture(new URL(`${service}/src/main.ts`, FOLDER), env);
    started.push(app);
    await app.waitForLine('successfully started');
    await until(() => isListening(port));
    return { ...app, url: `http://127.0.0.1:${port}` };
  }

  async function replayOnThePage(url: string) {
    const browser = await launchChromium();
    try {
      const page = await browser.newPage({ httpCredentials: { username: 'ops', password: 'tutorial' } });
      await page.goto(`${url}/queues`);
      await page.getByRole('link', { name: 'billing.orders' }).first().click();
      const cause = page.getByRole('listitem').filter({ hasText: 'There is no price for teapot' });
      await cause.getByRole('button', { name: 'Replay', exact: true }).click();
      await page.getByRole('button', { name: 'Replay 1 message' }).click();
      await page.getByText('Replayed 1 of 1 message').waitFor();
    } finally {
      await browser.close();
    }
  }

  afterAll(async () => {
    for (const app of started) await app.kill();
    rmSync(FOLDER, { recursive: true, force: true });
    const peer = await connectPeer(rabbitUrl());
    peer.trackQueues('billing.orders', 'billing.orders.retry.1000');
    await peer.channel.deleteExchange('shop');
    await peer.close();
  });

  it('leads from an event with no subscriber to a replay on the page', async () => {
    writeFilesOf(4);
    const shop = await start('shop');
    const curl = async (path, method = 'GET') => (await fetch(shop.url + path, { method })).text();
    expect([await curl('/orders/mug', 'POST'), await curl('/products/mug')]).toEqual(outputOf(4));

    writeFilesOf(5);
    const [ordered, billed] = outputOf(5);
    let billing = await start('billing');
    expect(await curl('/orders/mug', 'POST')).toBe(ordered);
    await billing.waitForLine(billed);

    await billing.kill('SIGINT');
    expect(await curl('/orders/mug', 'POST')).toBe(ordered);
    billing = await start('billing');
    await billing.waitForLine(billed);

    await curl('/orders/teapot', 'POST');
    expect(outputOf(6)).toHaveLength(4);
    for (const line of outputOf(6)) await billing.waitForLine(line);

    await billing.kill('SIGINT');
    writeFilesOf(7);
    applyDiffOf(7, 'billing/src/billing.service.ts');
    billing = await start('billing');
    await replayOnThePage(billing.url);
    await billing.waitForLine(outputOf(7)[0]);
  });
});
