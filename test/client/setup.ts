import { afterEach } from '@jest/globals';
import { connect } from '../../lib/client/index.js';
import { startScriptedServer } from '../support/index.js';

const cleanups: (() => unknown)[] = [];

afterEach(async () => {
  for (const cleanup of cleanups.splice(0).reverse()) await cleanup();
});

export function afterTest(cleanup) {
  cleanups.push(cleanup);
}

/** A connection that ends with the test. */
export async function open(target, options?) {
  const connection = await connect(target, options);
  afterTest(() => connection.destroy());
  return connection;
}

/** A scripted server that ends with the test. */
export async function serve(script = {}) {
  const server = await startScriptedServer(script);
  afterTest(() => server.close());
  return server;
}

/** A channel on a scripted server. */
export async function scripted(script = {}, { confirm = false, ...options }: any = {}) {
  const server = await serve(script);
  const connection = await open(server.url, options);
  const channel = await connection.openChannel({ confirm });
  /** Resolves once each side has read what the other sent so far. */
  const roundTrip = () => channel.qos(0);
  return { server, link: server.links[0], connection, channel, roundTrip };
}

/** The error that a promise rejects with. */
export function failure(promise): Promise<any> {
  return promise.then(
    () => Promise.reject(new Error('Expected a rejection')),
    (error) => error,
  );
}

/** `ok`, or the code of the error. */
export function outcome(promise): Promise<string> {
  return promise.then(
    () => 'ok',
    (error) => error.code,
  );
}

export const silence = () => {};
