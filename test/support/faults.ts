import { afterEach } from '@jest/globals';
import { MemoryBroker } from '../../lib/memory/memory-broker.js';
import { startProxy, startScriptedServer } from './index.js';

const servers: { close(): Promise<void> }[] = [];

// Outside any suite, so it runs after a suite's apps have closed.
afterEach(async () => {
  await Promise.all(servers.splice(0).map((server) => server.close()));
});

function closedAfterTest<T extends { close(): Promise<void> }>(server: T): T {
  servers.push(server);
  return server;
}

export const proxyTo = async (url) => closedAfterTest(await startProxy(await url));
export const scripted = async (script = {}) => closedAfterTest(await startScriptedServer(script));

export async function inMemory(options = {}) {
  const memory = closedAfterTest(new MemoryBroker({ version: '4.3', ...options }));
  return { memory, url: await memory.listen() };
}

export const QUICK = { backoff: [0, 10, 20] };

/** 'ok', or the error's code and outcome. */
export const fate = (work: Promise<unknown>) =>
  work.then(
    () => 'ok',
    (error) => [error.code, error.outcome].filter(Boolean).join(' '),
  );

export const range = (length: number) => Array.from({ length }, (_, index) => index);
export const bodies = (messages) => messages.map(({ content }) => JSON.parse(content.toString()));
export const ofType = (events, type: string) => events.filter((event) => event.type === type);
export const never = () => new Promise<never>(() => {});

export function fail(): never {
  throw new Error('It broke');
}
