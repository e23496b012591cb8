// Runs the code of a page in docs/recipes/ as a process of its own.
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { afterEach, beforeEach } from '@jest/globals';
import { fileNameOf, typeScriptBlocks } from '../docs/markdown.js';
import { connectPeer, rabbitUrl, spawnFixture } from '../support/index.js';

const SUFFIXES = ['', '.error', '.retry.100', '.retry.1000', '.retry.5000', '.retry.25000'];

export const pageOf = (name: string) =>
  readFileSync(new URL(`../../docs/recipes/${name}.md`, import.meta.url), 'utf8');

/** Ends the recipes after each test, and deletes these queues and exchanges. */
export function useRecipes(queues: string[], exchanges: string[] = []) {
  const started: { folder: URL; app: ReturnType<typeof spawnFixture> }[] = [];
  let peer;

  beforeEach(async () => {
    peer = await connectPeer(rabbitUrl());
  });

  afterEach(async () => {
    for (const { folder, app } of started.splice(0)) {
      await app.kill();
      rmSync(folder, { recursive: true, force: true });
    }
    for (const queue of queues) for (const suffix of SUFFIXES) await peer.channel.deleteQueue(queue + suffix);
    for (const exchange of exchanges) await peer.channel.deleteExchange(exchange);
    await peer.close();
  });

  /** `entry` is one of the files that the page names. A `launcher` runs first, and imports it. */
  function start(name, env = {}, { entry = 'main.ts', launcher }: { entry?: string; launcher?: URL } = {}) {
    // Inside the checkout, where its imports resolve.
    const folder = new URL(`${name}.generated/`, import.meta.url);
    for (const block of typeScriptBlocks(pageOf(name))) {
      const file = new URL(fileNameOf(block) ?? 'main.ts', folder);
      mkdirSync(new URL('.', file), { recursive: true });
      writeFileSync(file, block.code);
    }
    const file = new URL(entry, folder);
    const app = spawnFixture(launcher ?? file, { AMQP_URL: rabbitUrl(), RECIPE: file.href, ...env });
    started.push({ folder, app });
    return app;
  }

  const send = (queue, body, properties = {}) =>
    peer.send(queue, body, { contentType: 'application/json', ...properties });

  return { start, send, peer: () => peer };
}
