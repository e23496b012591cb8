import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import { afterAll, afterEach, beforeAll, describe, expect, it } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { PermanentError, Subscribe } from 'nestjs-amqp-broker';
import { AmqpDashboardModule } from 'nestjs-amqp-broker/dashboard';
import { pgDatabase } from 'nestjs-amqp-broker/database';
import pg from 'pg';
import { CHANGE_TYPE } from '../../lib/dashboard/api.js';
import { startCli, WITHOUT_NEST } from '../cli/process.js';
import { fill, parkedHeaders, range, withErrorQueue } from '../queues/setup.js';
import { databaseInstalled, startDatabase } from '../support/database-server.js';
import { describeRabbit, spawnFixture, until } from '../support/index.js';
import { startBalancer } from './balancer.js';
import { CHROMIUM, launchChromium } from './chromium.js';
import { useDashboards } from './setup.js';

const itWithPostgres = databaseInstalled('postgres') ? it : it.skip;

(CHROMIUM ? describeRabbit.anyRelease : describe.skip)('The dashboard in Chromium', () => {
  let browser;
  const cleanUps = [];
  const complaints = [];
  beforeAll(async () => void (browser = await launchChromium()));
  afterAll(() => browser?.close());
  afterEach(async () => {
    for (const cleanUp of cleanUps.splice(0).reverse()) await cleanUp();
    expect(complaints.splice(0)).toEqual([]);
  });
  const { serve, peer, url } = useDashboards();

  /** Each test also fails on an error in the page, a breach of its policy, or a request to another origin. */
  async function open(address, options = {}) {
    const context = await browser.newContext(options);
    cleanUps.push(() => context.close());
    context.setDefaultTimeout(60_000);
    const page = await context.newPage();
    page.on('pageerror', (error) => complaints.push(error.message));
    page.on(
      'console',
      (line) => /Content Security|Trusted/i.test(line.text()) && complaints.push(line.text()),
    );
    page.on(
      'request',
      (request) => new URL(request.url()).host !== new URL(address).host && complaints.push(request.url()),
    );
    await page.goto(address);
    return page;
  }

  const button = (within, name) => within.getByRole('button', { name, exact: true });
  const openQueue = (page, name) =>
    page.getByRole('rowheader').getByRole('link', { name, exact: true }).click();
  const sees = (page, text) => page.getByText(text).first().waitFor();

  async function confirm(page, label, result) {
    await button(page, label).click();
    await button(page.getByRole('dialog', { name: result }), 'Close').click();
  }

  /** A shop whose handler has parked these orders, and takes any order from then on. */
  async function shopWith(items, options = {}) {
    const witness = await peer();
    const queue = witness.queueName();
    const handled = [];
    let broken = true;
    const served = await serve(options);
    const subscription = await served.broker.subscribe(queue, ({ id, item }) => {
      if (broken) throw new PermanentError(item === 'teapot' ? `No price for order ${id}` : 'Out of stock');
      handled.push(id);
    });
    const headers = { traceparent: '00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01' };
    for (const [id, item] of items.entries())
      await served.broker.publish(
        queue,
        { id, item, big: 2n ** 63n + 1n },
        { messageId: `order-${id}`, headers },
      );
    await until(() => subscription.counts.parked === items.length);
    broken = false;
    return { ...served, queue, handled, subscription, address: `${served.origin}/amqp` };
  }

  it('finds what a handler has parked, and replays or deletes one, a selection and a cause', async () => {
    const { address, queue, handled, broker } = await shopWith([
      'teapot',
      'cup',
      'teapot',
      'cup',
      'teapot',
      'cup',
      'teapot',
    ]);
    const page = await open(address);
    await until(async () => (await page.title()).startsWith('(7) '));
    await openQueue(page, queue);
    await sees(page, /^Snapshot of .*: 7 messages\.$/);
    expect(await page.locator('.cause').allTextContents()).toEqual([
      expect.stringMatching(/^4PermanentError: No price for order \*First \d+ \w+ ago · last \d+ \w+ ago$/),
      expect.stringMatching(/^3PermanentError: Out of stock/),
    ]);

    await page.getByLabel('Id', { exact: true }).fill('order-2');
    await button(page, 'Search').click();
    await sees(page, '7 messages, 1 found');
    await button(page, 'order-2').click();
    const view = page.getByRole('dialog', { name: 'Message order-2' });
    expect(await view.locator('pre').first().textContent()).toBe(
      '{\n  "id": 2,\n  "item": "teapot",\n  "big": 9223372036854775809\n}',
    );
    expect(await view.textContent()).toMatch(
      /Attempts1.*Trace id0af7651916cd43dd8448eb211c80319c.*browser\.test\.ts.*original-queue/s,
    );
    await button(view, 'Replay').click();
    await confirm(page, 'Replay 1 message', 'Replayed 1 of 1 message');
    await sees(page, 'No parked message fits this search.');
    await button(page, 'Clear').click();

    for (const id of [1, 5]) await page.getByLabel(`Select order-${id}`).check();
    await button(page, 'Delete 2 selected').click();
    await confirm(page, 'Delete 2 messages', 'Deleted 2 of 2 messages');
    await sees(page, /: 4 messages\.$/);

    await broker.queue(queue).errors.delete(({ messageId }) => messageId === 'order-0');
    await button(page.getByRole('listitem').filter({ hasText: 'No price' }), 'Replay').click();
    await button(page, 'Replay 3 messages').click();
    await sees(page, /1 not found.*order-0/);
    await button(page.getByRole('dialog', { name: 'Replayed 2 of 3 messages' }), 'Close').click();

    await sees(page, /: 1 message\.$/);
    await until(() => handled.length === 3);
    expect(handled.sort()).toEqual([2, 4, 6]);
    expect(await broker.queue(queue).errors.all()).toMatchObject([{ messageId: 'order-3' }]);
  });

  it('cancels a replay that is under way, and loses nothing', async () => {
    const { address, queue, broker, handled } = await shopWith(['cup', 'cup']);
    const page = await open(address);
    await openQueue(page, queue);
    await button(page, 'Replay').click();
    // Another look has the turn, so the replay cannot end before it is cancelled.
    const { errors } = broker.queue(queue);
    const look = errors[Symbol.asyncIterator]();
    await look.next();

    const started = page.waitForResponse(/api\/replay/);
    await button(page, 'Replay 2 messages').click();
    await started;
    await page.getByRole('progressbar', { name: 'Replaying' }).waitFor();
    await button(page, 'Cancel').click();

    await sees(page, 'Cancelled. The others are still parked.');
    await look.return();
    expect([await errors.size(), handled]).toEqual([2, []]);
  });

  /** Three instances of one app behind a round-robin proxy, each of which subscribes as `subscribe` says. */
  async function balanced(subscribe) {
    const instances = [];
    while (instances.length < 3) {
      const page = AmqpDashboardModule.register({ authorize: () => true, edit: true });
      instances.push(await serve({ page, amqp: { shutdownTimeout: 100 } }));
      await subscribe(instances.at(-1).broker);
    }
    const balancer = await startBalancer(instances.map(({ origin }) => origin));
    cleanUps.push(() => balancer.close());
    return { instances, address: `${balancer.origin}/amqp` };
  }

  it('shows, explains and pauses all instances through a round-robin proxy', async () => {
    const witness = await peer();
    const [calm, stuck] = [await witness.declareQueue('a-calm'), await witness.declareQueue('z-stuck')];
    const hang = (_, { signal }) => new Promise((end) => signal.addEventListener('abort', end));
    const { instances, address } = await balanced(async (broker) => {
      await broker.subscribe(calm, () => {});
      await broker.subscribe(stuck, hang, { concurrency: 1, prefetch: 5 });
    });
    const states = () => instances.map(({ broker }) => broker.subscription(stuck).state).join();
    const page = await open(address);
    const first = () => page.getByRole('rowheader').getByRole('link').first().textContent();
    await fill(witness, stuck, range(40));

    await sees(page, 'Handled by 3 instances');
    await openQueue(page, stuck);
    await sees(page, '3 running · 12 prefetched');
    await page.getByRole('region', { name: 'Backlog' }).getByText('concurrency').waitFor();
    expect(await page.getByRole('region', { name: 'Instances' }).getByRole('listitem').count()).toBe(3);
    await button(page, `Pause ${stuck}`).click();
    await until(() => states() === 'paused,paused,paused');

    await page.getByRole('link', { name: 'Overview' }).click();
    await until(async () => (await first()) === stuck);
    await button(page, 'Queue').click();
    await until(async () => (await first()) === calm);
    await button(page, `Resume ${stuck}`).click();
    await until(() => states() === 'consuming,consuming,consuming');
  });

  it('lists a long cause newest first, and links, downloads and edits a message, through that proxy', async () => {
    const witness = await peer();
    const queue = await withErrorQueue(witness);
    const handled = [];
    const { address } = await balanced((broker) =>
      broker.subscribe(queue, (body) => void handled.push(body)),
    );
    await fill(witness, `${queue}.error`, range(1100), (id) => ({
      messageId: `m${id}`,
      headers: parkedHeaders(queue),
    }));
    const page = await open(address);
    await page.getByRole('status').getByText('1,100 parked').waitFor();
    await openQueue(page, queue);
    await sees(page, /: 1,100 messages\.$/);

    await page.locator('.cause').click();
    await button(page, 'm1099').click();
    await until(() => page.url().includes('message='));
    const linked = await open(page.url());
    await button(linked.getByRole('dialog', { name: 'Message m1099' }), 'Delete').click();
    const downloaded = linked.waitForEvent('download');
    await button(linked, 'Download first').click();
    expect(JSON.parse(await readFile(await (await downloaded).path(), 'utf8'))).toMatchObject({
      body: '1099',
    });
    await button(linked, 'Cancel').click();
    await button(linked, 'Edit').click();
    await linked.getByLabel('New body').fill('{"mended":true}');
    await button(linked, 'Replay with this body').click();
    await confirm(linked, 'Replay 1 message', 'Replayed 1 of 1 message');
    await until(() => handled.length === 1);
    expect(handled).toEqual([{ mended: true }]);

    const searched = await open(`${address}#/?${new URLSearchParams({ queue, id: 'm109' })}`);
    await sees(searched, '1,099 messages, 10 found');
    expect(await searched.getByLabel('Id', { exact: true }).inputValue()).toBe('m109');
  });

  it('is served by the command line for every service that announces', async () => {
    const witness = await peer();
    const queue = await witness.declareQueue();
    @Injectable()
    class Billing {
      @Subscribe(queue)
      charge() {}
    }
    await serve({ amqp: { appName: 'billing' }, module: { providers: [Billing] } });
    const shop = await serve({ amqp: { appName: `shop of ${queue}` } });
    await shop.broker.publish(queue, 1);
    const { child, output } = startCli(url(), ['dashboard']);
    cleanUps.push(() => child.kill());
    await until(() => output.stdout.endsWith('\n'), 'a link', { timeout: 100_000 });

    const page = await open(output.stdout.trim());

    await page
      .getByRole('row')
      .filter({ hasText: queue })
      .filter({ hasText: /Billing\.charge.*consuming/ })
      .waitFor();
    await page
      .locator('.node.publisher')
      .filter({ hasText: `shop of ${queue}` })
      .waitFor();
    await page.locator('.node.handler').filter({ hasText: 'billing: Billing.charge' }).first().waitFor();
  });

  it('works by keyboard alone, in the dark, and within the width of a phone', async () => {
    const { address, queue, handled, subscription } = await shopWith(['cup']);
    const page = await open(address, { viewport: { width: 360, height: 740 }, colorScheme: 'dark' });
    const overflow = () => page.evaluate(() => document.documentElement.scrollWidth - innerWidth);
    async function press(target) {
      await target.waitFor();
      for (let tabs = 0; !(await target.evaluate((element) => element === document.activeElement)); tabs++) {
        expect(tabs).toBeLessThan(60);
        await page.keyboard.press('Tab');
      }
      await page.keyboard.press('Enter');
    }

    await press(button(page, `Pause ${queue}`));
    await until(() => subscription.state === 'paused');
    await press(button(page, `Resume ${queue}`));
    await until(() => subscription.state === 'consuming');
    expect(await overflow()).toBe(0);
    expect(await page.evaluate(() => getComputedStyle(document.body).backgroundColor)).toBe(
      'rgb(14, 16, 22)',
    );
    await press(page.getByRole('rowheader').getByRole('link'));
    await press(button(page, 'order-0'));
    await page.getByRole('dialog').waitFor();
    await page.keyboard.press('Escape');
    await page.getByRole('dialog').waitFor({ state: 'detached' });
    expect(await page.evaluate(() => document.activeElement.textContent)).toBe('order-0');
    expect(await overflow()).toBe(0);
    await press(button(page, 'Replay'));
    await press(button(page, 'Replay 1 message'));
    await sees(page, 'Replayed 1 of 1 message');
    await press(button(page, 'Close'));

    await sees(page, 'Nothing is parked.');
    await until(() => handled.length === 1);
  });

  it('shows markup in every field as text', async () => {
    const witness = await peer();
    const markup = (field) => `"><img id=${field} src=x onerror=alert(1)></script>`;
    const [queue, exchange] = [
      witness.queueName() + markup('queue'),
      witness.exchangeName() + markup('exchange'),
    ];
    witness.trackQueues(queue);
    cleanUps.push(() => witness.channel.deleteExchange(exchange));
    @Injectable()
    class Orders {
      @Subscribe(queue, { exchange, routingKey: markup('binding') })
      [markup('handler')]() {}
    }
    const { origin } = await serve({ amqp: { appName: markup('app') }, module: { providers: [Orders] } });
    const properties = ['messageId', 'correlationId', 'type', 'appId', 'replyTo'];
    const headers = [
      'error-name',
      'error-message',
      'error-stack',
      'original-exchange',
      'original-routing-key',
      'traceparent',
    ];
    const marked = (names) => Object.fromEntries(names.map((name) => [name, markup(name)]));
    const options = {
      ...marked(properties),
      headers: parkedHeaders(queue, { ...marked(headers), [markup('name')]: markup('value') }),
    };
    await witness.channel.assertQueue(`${queue}.error`);
    await fill(witness, `${queue}.error`, [{ [markup('key')]: markup('json') }], () => options);
    await witness.send(`${queue}.error`, markup('html'), {
      contentType: 'text/html',
      headers: options.headers,
    });
    const page = await open(`${origin}/amqp`);
    async function expectAsText(fields) {
      for (const field of fields)
        await page.getByText(markup(field).slice(1)).first().waitFor({ state: 'attached' });
      expect(await page.locator('img').count()).toBe(0);
    }

    await expectAsText(['app', 'queue', 'exchange', 'binding', 'handler']);
    await openQueue(page, queue);
    await button(page, markup('messageId')).click();
    await expectAsText([...properties, ...headers, 'name', 'value', 'key', 'json', 'html']);
    await page.keyboard.press('Escape');
    await button(page, 'Delete').click();
    await button(page, 'Delete 2 messages').waitFor();
    await expectAsText(['error-message']);
  });

  it('lets a page of another origin change, read and frame nothing, even with CORS wide open', async () => {
    const setUp = (app) => app.enableCors({ origin: true, credentials: true });
    const { address, queue, subscription, logs } = await shopWith(['cup'], { setUp });
    const other = createServer((_, response) =>
      response.setHeader('content-type', 'text/html').end(`<iframe src="${address}"></iframe>`),
    );
    await once(other.listen(0, '127.0.0.1'), 'listening');
    cleanUps.push(() => other.close().closeAllConnections());
    const page = await browser.newPage();
    cleanUps.push(() => page.close());
    await page.goto(`http://127.0.0.1:${other.address().port}`);

    const statuses = await page.evaluate(
      async ([api, queue, type]) => {
        const post = (headers) =>
          fetch(`${api}/pause`, { method: 'POST', headers, body: JSON.stringify({ queue }) });
        const responses = [
          await post({ 'content-type': type }),
          await post({}),
          await fetch(`${api}/snapshot?queue=${queue}`),
        ];
        return responses.map(({ status }) => status);
      },
      [`${address}/api`, queue, CHANGE_TYPE],
    );

    expect(statuses).toEqual([403, 403, 403]);
    expect(page.frames()[1].url()).toMatch(/^chrome-error:/);
    expect(subscription.state).toBe('consuming');
    expect(logs.filter((line) => line.startsWith('Dashboard'))).toEqual([]);
  });

  it('offers no change to someone who may only read, and says when the app has gone', async () => {
    const readOnly = AmqpDashboardModule.register({ authorize: (_, action) => action === 'read' });
    const { address, queue, app } = await shopWith(['cup'], { page: readOnly });
    const page = await open(address);
    await openQueue(page, queue);
    await sees(page, /: 1 message\.$/);

    expect(await page.getByRole('button', { name: /Replay|Delete|Pause/ }).count()).toBe(0);
    await app.close();
    await sees(page, /The app does not answer\. The figures are from/);
  });

  itWithPostgres("shows the outbox's stuck rows, and retries and deletes them", async () => {
    const witness = await peer();
    const server = await startDatabase('postgres');
    const pool = new pg.Pool({ connectionString: server.url }).on('error', () => {});
    cleanUps.push(
      () => server.close(),
      () => pool.end(),
    );
    const { origin, broker, app, logs } = await serve({ amqp: { database: pgDatabase(pool) } });
    cleanUps.push(() => app.close());
    const [late, never] = [witness.queueName(), witness.queueName()];
    const client = await pool.connect();
    await client.query('BEGIN');
    for (const queue of [late, never]) await broker.publish(queue, 1, { outbox: client });
    await client.query('COMMIT');
    client.release();
    const page = await open(`${origin}/amqp`);
    const row = (queue) => page.getByRole('listitem').filter({ hasText: queue });
    await sees(page, '2 stuck');
    await sees(page, '2 messages to send');

    await button(row(late), 'Retry now').click();
    await until(() => logs.some((line) => line.endsWith('asks to retry the outbox row(s) 1.')));
    await button(row(never), 'Delete').click();
    await button(page, 'Delete 1 row').click();
    await sees(page, '1 stuck');
    await witness.channel.assertQueue(late);
    await broker.outbox.retry();

    await sees(page, 'Everything has been sent.');
    expect(await witness.depth(late)).toBe(1);
  });

  it('is served by the command line, with no Nest, to the one browser that has the link', async () => {
    const witness = await peer();
    const queue = await withErrorQueue(witness);
    await fill(witness, `${queue}.error`, range(3), () => ({ headers: parkedHeaders(queue) }));
    const { child, output, ended } = startCli(url(), ['dashboard', queue], { preload: WITHOUT_NEST });
    cleanUps.push(() => child.kill());
    await until(
      () => output.stdout.endsWith('\n'),
      () => `a link: ${output.stderr}`,
      { timeout: 100_000 },
    );
    const link = output.stdout.trim();
    const bare = link.replace(/\?.*/, '');
    expect(link).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/[\w-]{24}\?token=[\w-]{24}$/);

    const page = await open(link);
    await openQueue(page, queue);
    await button(page, 'Replay').click();
    await confirm(page, 'Replay 3 messages', 'Replayed 3 of 3 messages');

    expect(await witness.depth(queue)).toBe(3);
    expect(page.url()).not.toContain('token');
    for (const address of [link, bare, `${bare}/api/overview`])
      expect((await fetch(address, { redirect: 'manual' })).status).toBe(403);
    child.kill('SIGINT');
    expect(await ended).toMatchObject({ code: 130, stderr: expect.stringContaining('has replayed 3 of 3') });
  });

  it("replays the sample's teapot from the URL that --serve prints", async () => {
    const sample = spawnFixture(
      new URL('../../sample/main.ts', import.meta.url),
      { AMQP_URL: '', SHOP_PREFIX: '' },
      { args: ['--serve'] },
    );
    cleanUps.push(() => sample.kill());
    const urlAfter = async (label) => (await sample.waitForLine(label)).split(' ').at(-1);
    const price = { method: 'PUT', headers: { 'content-type': 'application/json' }, body: '{"cents":3000}' };
    await fetch(`${await urlAfter(/^Shop:/)}/prices/teapot`, price);

    const page = await open(await urlAfter(/^Page:/));
    await openQueue(page, 'billing.orders');
    await button(page.getByRole('listitem').filter({ hasText: 'no price for teapot' }), 'Replay').click();
    await confirm(page, 'Replay 1 message', 'Replayed 1 of 1 message');

    expect(await sample.waitForLine(/charged 30.00 EUR/)).toBeDefined();
  });
});
