import { describe, expect, it, jest } from '@jest/globals';
import { Inject, Injectable, SetMetadata, ValidationPipe, VersioningType } from '@nestjs/common';
import { ExpressAdapter } from '@nestjs/platform-express';

import { PermanentError } from 'nestjs-amqp-broker';
import { AmqpDashboardModule, basicAuth } from 'nestjs-amqp-broker/dashboard';
import { map, tap } from 'rxjs';
import { until } from '../support/index.js';
import { apiAt, useDashboards } from './setup.js';

// The plugin for Express-style middleware requires an ES module, which Jest on Node 20 cannot. The page needs none.
jest.unstable_mockModule('@fastify/middie', () => ({ default: undefined }));
const { FastifyAdapter } = await import('@nestjs/platform-fastify');

const { serve } = useDashboards(() => 'memory://');
const login = (text) => ({ authorization: `Basic ${btoa(text)}` });
const hasHeader = (name) => ({
  canActivate: (context) => name in context.switchToHttp().getRequest().headers,
});

describe.each([
  ['Express', () => new ExpressAdapter()],
  ['Fastify', () => new FastifyAdapter({ skipMiddie: true })],
])('The dashboard on %s', (_, createAdapter) => {
  async function start(options = {}) {
    const served = await serve({ adapter: createAdapter(), ...options });
    const subscription = await served.broker.subscribe('orders', () =>
      Promise.reject(new PermanentError('No')),
    );
    return { ...served, subscription };
  }

  it('is under the global prefix and guards, and no global interceptor or pipe garbles it', async () => {
    const setUp = (app) => {
      app.setGlobalPrefix('internal');
      app.enableVersioning({ type: VersioningType.URI, defaultVersion: '1' });
      app.useGlobalGuards(hasHeader('x-staff'));
      app.useGlobalPipes(new ValidationPipe({ whitelist: true, forbidNonWhitelisted: true }));
      app.useGlobalInterceptors({
        intercept: (context, next) =>
          next.handle().pipe(
            map((data) => ({ data })),
            tap(() => context.switchToHttp().getResponse().header('x-took', '1')),
          ),
      });
    };
    const { origin, broker, subscription } = await start({ setUp });
    const [url, headers] = [`${origin}/internal/amqp`, { 'x-staff': 'yes' }];
    await broker.publish('orders', 1);
    await until(() => subscription.counts.parked === 1);

    const page = await fetch(url, { headers });
    const api = apiAt(url, headers);
    const { fingerprints } = await api.snapshot('orders');

    expect(await page.text()).toMatch(/^<!doctype html>/);
    expect(page.headers.get('content-security-policy')).toMatch(
      /^default-src 'none'; script-src 'sha256-[^ ]+';/,
    );
    expect(page.headers.get('x-took')).toBe('1');
    // More than either platform's own parser takes.
    const many = [...Array(100_000).fill('x'.repeat(16)), ...fingerprints];
    expect(await api.remove('delete', 'orders', many)).toMatchObject({
      removed: 1,
      end: { notFound: 100_000 },
    });
    expect((await fetch(url)).status).toBe(403);
    expect((await apiAt(url).get('overview')).status).toBe(403);
    expect((await fetch(`${origin}/amqp`, { headers })).status).toBe(404);
  });

  it('asks authorize about each read and each change, and takes only true for a yes', async () => {
    const authorize = async ({ headers }, action) =>
      ({ admin: true, viewer: action === 'read', odd: 'yes' })[headers.role];
    const { origin, subscription } = await start({
      page: AmqpDashboardModule.register({ path: 'ops/queues', authorize }),
    });
    const as = (role) => apiAt(`${origin}/ops/queues`, { role });

    for (const role of ['stranger', 'odd']) {
      expect((await fetch(`${origin}/ops/queues`, { headers: { role } })).status).toBe(403);
      for (const call of ['overview', 'snapshot'])
        expect((await as(role).get(call, { queue: 'orders' })).status).toBe(403);
    }
    expect((await as('viewer').get('overview')).last.mayChange).toBe(false);
    for (const call of ['pause', 'resume', 'replay', 'delete', 'cancel', 'retry-rows', 'delete-rows']) {
      expect((await as('viewer').post(call, { queue: 'orders' })).status).toBe(403);
      expect((await as('viewer').get(call, { queue: 'orders' })).status).toBe(404);
    }
    expect(subscription.state).toBe('consuming');
    expect((await as('admin').post('pause', { queue: 'orders' })).status).toBe(200);
    expect(subscription.state).toBe('paused');
  });

  it('asks for a Basic login, and logs a change with the name and without the password', async () => {
    const { origin, logs } = await start({
      page: AmqpDashboardModule.register({ authorize: basicAuth('ops', 'sé:same') }),
    });
    const right = { authorization: `Basic ${Buffer.from('ops:sé:same').toString('base64')}` };

    for (const headers of [{}, login('ops:wrong'), login('ops:'), { authorization: 'Basic' }]) {
      const response = await fetch(`${origin}/amqp`, { headers });
      expect([response.status, response.headers.get('www-authenticate')]).toEqual([
        401,
        expect.stringMatching(/^Basic /),
      ]);
    }
    await apiAt(`${origin}/amqp`, right).post('pause', { queue: 'orders' });

    expect(logs.filter((line) => line.startsWith('Dashboard'))).toEqual([
      'Dashboard: "ops" at "127.0.0.1" pauses "orders" for all instances.',
    ]);
  });

  it('takes a change only from its own origin', async () => {
    const { api, origin, subscription } = await start();
    const pause = async (headers) => (await api.post('pause', { queue: 'orders' }, headers)).status;

    for (const site of ['cross-site', 'same-site', 'none'])
      expect(await pause({ 'sec-fetch-site': site, origin })).toBe(403);
    for (const other of ['http://127.0.0.1:1', 'null', `${origin}.example.com`])
      expect(await pause({ origin: other })).toBe(403);
    expect(await pause({})).toBe(403);
    expect(await pause({ origin, 'content-type': 'text/plain' })).toBe(415);
    expect((await api.get('overview', {}, { 'sec-fetch-site': 'cross-site' })).status).toBe(403);
    expect(subscription.state).toBe('consuming');

    expect(await pause({ origin })).toBe(200);
    expect(subscription.state).toBe('paused');
  });

  it('logs no name that nothing has checked', async () => {
    const { origin, logs } = await start();

    await apiAt(`${origin}/amqp`, login('colleague:')).post('pause', { queue: 'orders' });

    expect(logs).toContain('Dashboard: someone at "127.0.0.1" pauses "orders" for all instances.');
  });

  it('takes a forwarded host, unless CORS lets another site claim one', async () => {
    const forwarded = { origin: 'http://ops.example', 'x-forwarded-host': 'ops.example' };
    const pause = async ({ api }, headers) => (await api.post('pause', { queue: 'orders' }, headers)).status;
    const closed = await start();
    const open = await start({ setUp: (app) => app.enableCors({ origin: true }) });

    expect(await pause(closed, forwarded)).toBe(200);
    expect(await pause(closed, { ...forwarded, origin: 'http://other.example' })).toBe(403);
    expect(await pause(open, forwarded)).toBe(403);
  });

  it('is at its path with a slash too, and at no other', async () => {
    const { origin } = await start();

    expect(await (await fetch(`${origin}/amqp/`)).text()).toMatch(/^<!doctype html>/);
    expect((await fetch(`${origin}/amqp/other`)).status).toBe(404);
  });

  it.each(['getClass', 'getHandler'])(
    'gets past a global guard that asks %s() for a decorator',
    async (getTarget) => {
      const guard = {
        canActivate: (context) => Reflect.getMetadata('public', context[getTarget]()) === true,
      };
      const page = AmqpDashboardModule.register({
        authorize: () => true,
        decorators: [SetMetadata('public', true)],
      });
      const { api } = await start({ page, setUp: (app) => app.useGlobalGuards(guard) });

      expect((await api.get('overview')).status).toBe(200);
      expect((await api.post('pause', { queue: 'orders' })).status).toBe(200);
    },
  );

  it('names what is wrong with a request', async () => {
    const { api } = await start();

    expect((await api.post('replay', { queue: 'orders', job: 'a', fingerprints: [] })).last.failure).toMatch(
      /fingerprints/,
    );
    expect((await api.get('snapshot', { queue: 'orders', since: 'noon' })).last.failure).toMatch(/since/);
    expect((await api.post('pause', undefined)).status).toBe(400);
    expect((await api.post('pause', 'x'.repeat(7_000_000))).status).toBe(413);
    expect((await api.get('stuck-rows')).last.failure).toBe('There is no outbox.');
  });
});

describe('AmqpDashboardModule', () => {
  it.each([
    [undefined, /needs authorize or guards/],
    [{ guards: [] }, /needs authorize or guards/],
    [{ authorise: () => true }, /Did you mean "authorize"/],
    [{ authorize: true }, /authorize must be a function/],
    [{ authorize: () => true, broker: 'other' }, /AmqpDashboardModule needs the broker "other"/],
  ])('fails the start with %j', async (options, message) => {
    await expect(serve({ page: AmqpDashboardModule.register(options) })).rejects.toThrow(message);
  });

  it('refuses a Basic login with no password', () => {
    for (const password of [undefined, '']) expect(() => basicAuth('ops', password)).toThrow(/not empty/);
  });

  it('takes guards with dependencies, and a path from a factory', async () => {
    const settings = {
      module: class Settings {},
      providers: [{ provide: 'WORD', useValue: 'open' }],
      exports: ['WORD'],
    };
    @Injectable()
    class WordGuard {
      constructor(@Inject('WORD') private readonly word: string) {}
      canActivate(context) {
        return context.switchToHttp().getRequest().headers.word === this.word;
      }
    }
    const page = AmqpDashboardModule.registerAsync({
      imports: [settings],
      guards: [WordGuard],
      inject: ['WORD'],
      useFactory: async (word) => ({ path: word }),
    });

    const { origin } = await serve({ page });

    expect((await fetch(`${origin}/open`)).status).toBe(403);
    expect((await apiAt(`${origin}/open`).post('cancel', { job: 'a' })).status).toBe(403);
    expect((await fetch(`${origin}/open`, { headers: { word: 'open' } })).status).toBe(200);
  });
});
