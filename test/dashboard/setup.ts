import { afterEach } from '@jest/globals';
import { NestFactory } from '@nestjs/core';
import { AmqpModule, Broker } from 'nestjs-amqp-broker';
import { AmqpDashboardModule } from 'nestjs-amqp-broker/dashboard';
import { CHANGE_TYPE } from '../../lib/dashboard/api.js';
import { useApps } from '../support/app.js';

/** Gives a suite `serve`, which starts an app that has the page, and `peer`. Both are closed after each test. */
export function useDashboards(urlOf) {
  const apps = [];
  afterEach(() => Promise.all(apps.splice(0).map((app) => app.close())));
  const { peer, url } = useApps(urlOf);

  async function serve({
    page = AmqpDashboardModule.register({ authorize: () => true }),
    amqp = {},
    module = {},
    adapter,
    setUp,
  } = {}) {
    const logs = [];
    const record = (line) => logs.push(line);
    const root = AmqpModule.forRoot({
      url: await url(),
      logger: { log: record, warn: record, error: record },
      ...amqp,
    });
    const definition = { module: class AppModule {}, ...module, imports: [root, page] };
    const options = { logger: false, abortOnError: false, forceCloseConnections: true };
    const app = await NestFactory.create(definition, ...(adapter ? [adapter, options] : [options]));
    apps.push(app);
    setUp?.(app);
    await app.listen(0, '127.0.0.1');
    const origin = await app.getUrl();
    return { app, broker: app.get(Broker), logs, origin, api: apiAt(`${origin}/amqp`) };
  }
  return { serve, peer, url };
}

/** Calls the API as the page does. Each call resolves with the status, and the lines of the answer. */
export function apiAt(pageUrl, common = {}) {
  async function call(path, init) {
    const response = await fetch(`${pageUrl}/api/${path}`, {
      ...init,
      headers: { ...common, ...init.headers },
    });
    const text = await response.text();
    const isLines = response.headers.get('content-type') === 'application/x-ndjson';
    const lines = isLines
      ? text
          .trim()
          .split('\n')
          .map((line) => JSON.parse(line))
      : [];
    return { status: response.status, text, lines, last: lines.at(-1) };
  }
  const get = (name, query = {}, headers = {}) => call(`${name}?${new URLSearchParams(query)}`, { headers });
  const post = (name, body, headers = { 'sec-fetch-site': 'same-origin' }) =>
    call(name, {
      method: 'POST',
      body: JSON.stringify(body),
      headers: { 'content-type': CHANGE_TYPE, ...headers },
    });
  return {
    get,
    post,
    async snapshot(queue, query = {}) {
      const { lines, last, text } = await get('snapshot', { queue, ...query });
      const all = (name) => lines.flatMap((part) => part[name] ?? []);
      return { ...last, text, listed: all('listed'), fingerprints: all('counted').map(([, print]) => print) };
    },
    remove: async (kind, queue, fingerprints, job = 'job') =>
      (await post(kind, { queue, job, fingerprints })).last,
  };
}
