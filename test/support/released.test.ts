import { describe, expect, it } from '@jest/globals';
import { Broker } from 'nestjs-amqp-broker';
import { useApps } from './app.js';
import { inMemory } from './faults.js';
import { spawnFixture, until } from './index.js';
import { loadReleased, spawnReleased } from './released.js';

describe('The last release', () => {
  const { boot } = useApps();

  it("runs as a second copy beside today's code", async () => {
    const { url } = await inMemory();
    const [old, current] = [await boot({ url }, {}, await loadReleased()), await boot({ url })];
    const seen = [];
    await old.broker.subscribe('q', (body) => void seen.push(body));
    await current.broker.publish('q', 'hello');

    await until(() => seen.length > 0);
    expect([seen, old.broker instanceof Broker]).toEqual([['hello'], false]);
  });

  it.each([
    ['testing', 'MemoryBroker'],
    ['client', 'connect'],
    ['database', 'pgDatabase'],
    ['dashboard', 'AmqpDashboardModule'],
  ])('has the entry point /%s', async (entryPoint, name) => {
    expect((await loadReleased(entryPoint))[name]).toBeDefined();
  });

  it("stands for the package's name in a fixture that is spawned so, and in no other", async () => {
    const file = new URL('released.fixture.ts', import.meta.url);
    expect(await (await spawnReleased(file)).waitForLine('released:')).toBe('released: true, true');
    expect(await spawnFixture(file).waitForLine('released:')).toBe('released: false, false');
  });
});
