// The database servers that all suites share. Jest's main process owns them, and starts each when a suite first asks.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { json, text } from 'node:stream/consumers';
import { givenDatabaseUrl, startDatabase } from './database-server.js';
import { LOOPBACK } from './ports.js';

/** For a suite. Resolves with the URL of the server of this kind. */
export async function sharedDatabaseUrl(kind) {
  const given = givenDatabaseUrl(kind);
  if (given) return given;
  const socket = connect(Number(process.env.TEST_SHARED_DATABASES_PORT), LOOPBACK);
  const { url, failure } = await json(socket.end(kind));
  if (failure) throw new Error(`The shared ${kind} server did not start: ${failure}`);
  return url;
}

/** For the main process. Resolves with a function that ends the offer and the servers. */
export async function offerSharedDatabases() {
  const starts = new Map();
  async function answer(socket) {
    // Reading a stream to its end would otherwise close it.
    const kind = await text(socket.iterator({ destroyOnReturn: false }));
    if (!starts.has(kind))
      starts.set(
        kind,
        startDatabase(kind).catch((error) => ({ failure: error.message })),
      );
    const { url, failure } = await starts.get(kind);
    socket.end(JSON.stringify({ url, failure }));
  }
  const server = createServer({ allowHalfOpen: true }, (socket) => {
    // A worker that has ended no longer needs its answer.
    socket.on('error', () => {});
    answer(socket).catch(() => socket.destroy());
  });
  await once(server.listen(0, LOOPBACK), 'listening');
  process.env.TEST_SHARED_DATABASES_PORT = String(server.address().port);

  return async () => {
    server.close();
    await Promise.all([...starts.values()].map(async (start) => (await start).close?.()));
  };
}
