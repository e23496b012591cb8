import { describe, expect, it } from '@jest/globals';
import { AmqpDashboardModule } from 'nestjs-amqp-broker/dashboard';
import { contentsOf, fill, parkedHeaders, range, withErrorQueue } from '../queues/setup.js';
import { describeRabbit, startProxy, until } from '../support/index.js';
import { useDashboards } from './setup.js';

/** An app whose subscription is paused, so that what is replayed stays in the queue. */
async function start({ serve, peer }, type = 'classic', options = {}) {
  const witness = await peer();
  const queue = await withErrorQueue(witness, type);
  const served = await serve(options);
  await (await served.broker.subscribe(queue, () => {})).pause();
  const park = (bodies, optionsOf = (_body) => ({})) =>
    fill(witness, `${queue}.error`, bodies, (body) => {
      const { headers, ...properties } = optionsOf(body);
      return { ...properties, headers: parkedHeaders(queue, headers) };
    });
  return { ...served, witness, queue, park };
}

describeRabbit("The dashboard's actions", () => {
  const apps = useDashboards();

  it.each(['classic', 'quorum'])(
    'apply to exactly what was shown of a %s queue, whatever the ids, on any instance',
    async (type) => {
      const { api, witness, queue, park, logs } = await start(apps, type);
      const other = await apps.serve();
      await (await other.broker.subscribe(queue, () => {})).pause();
      await park(['no id', 'twin', 'twin', 'twin']);
      await park(['first', 'second', 'gone'], () => ({ messageId: 'same' }));
      const [noId, twin, , , , second, gone] = (await other.api.snapshot(queue)).fingerprints;
      await park(['later'], () => ({ messageId: 'same' }));
      await park(['second'], () => ({
        messageId: 'same',
        headers: { 'error-time': '2024-05-01T11:00:00.000Z' },
      }));
      await other.api.remove('delete', queue, [gone]);

      const result = await api.remove('replay', queue, [gone, second, twin, twin, noId]);

      expect(result).toEqual({ removed: 4, end: { cancelled: false, notFound: 1, examples: [gone] } });
      expect(contentsOf(await witness.drain(queue))).toEqual(['no id', 'twin', 'twin', 'second']);
      expect(contentsOf(await witness.drain(`${queue}.error`))).toEqual(['twin', 'first', 'later', 'second']);
      expect(logs.at(-1)).toMatch(
        `has replayed 4 of 5 message(s) of "${queue}.error". 1 not found. Chosen: 4 of`,
      );
    },
  );
});

describeRabbit.anyRelease("The dashboard's API", () => {
  const apps = useDashboards();

  it('reaches no queue that the app does not subscribe to', async () => {
    const { api, witness, queue } = await start(apps);
    const foreign = await withErrorQueue(witness);
    await fill(witness, `${foreign}.error`, ['secret']);

    for (const name of [foreign, `${foreign}.error`, `${queue}.error`, '']) {
      expect((await api.get('snapshot', { queue: name })).status).toBe(404);
      for (const call of ['replay', 'delete', 'pause'])
        expect((await api.post(call, { queue: name, job: 'a', fingerprints: ['a'] })).status).toBe(404);
    }
    expect(await witness.drain(`${foreign}.error`)).toMatchObject([{ fields: { redelivered: false } }]);
  });

  it('counts what is ready, waiting and parked without looking at it, and says when the broker is away', async () => {
    const witness = await apps.peer();
    const queue = await withErrorQueue(witness);
    witness.trackQueues(`${queue}.retry.600000`);
    const proxy = await startProxy(apps.url());
    const { api, broker, app } = await apps.serve({ amqp: { url: proxy.url } });
    const row = async () => (await api.get('overview')).last.queues[0];
    try {
      const subscription = await broker.subscribe(queue, (_, message) => void message.retry(600_000));
      await fill(witness, queue, range(2));
      await until(() => subscription.counts.retried === 2);
      await subscription.pause();
      await fill(witness, queue, range(3));
      await fill(witness, `${queue}.error`, [1]);

      await until(async () => (await row()).ready === 3);
      expect(await row()).toMatchObject({ name: queue, waiting: 2, parked: 1, local: { state: 'paused' } });
      expect(await witness.drain(`${queue}.error`)).toMatchObject([{ fields: { redelivered: false } }]);
      await until(async () => (await row()).flow.rates.failed.some((rate) => rate > 0));

      proxy.refuse();
      proxy.cut();
      await until(async () => (await row()).problem === 'Not connected to the broker.');
      expect((await api.get('overview')).last).toMatchObject({
        healthy: false,
        queues: [{ ready: null, parked: null }],
      });
    } finally {
      await app.close();
      await proxy.close();
    }
  });

  it('counts the messages that have expired', async () => {
    const queue = (await apps.peer()).queueName();
    const { api, broker } = await apps.serve();
    const subscription = await broker.subscribe(queue, (_, message) => void message.retry(3_600_000));

    await broker.publish(queue, 1, { expiration: 600_000 });
    await until(() => subscription.counts.parked === 1);

    expect((await api.get('overview')).last.queues).toMatchObject([{ local: { expired: 1 } }]);
  });

  it('bounds a first look and the list, and reads on when it is asked to', async () => {
    const { api, witness, queue, park } = await start(apps);
    await park(range(10_100), (body) => ({ headers: body >= 10_090 ? { 'error-name': 'RareError' } : {} }));

    const first = await api.snapshot(queue);
    const whole = await api.snapshot(queue, { whole: 'true' });

    expect(first).toMatchObject({ total: 10_100, read: 10_000, done: true, causes: [{ count: 10_000 }] });
    expect([first.listed.length, first.fingerprints.length]).toEqual([1000, 10_000]);
    expect(whole).toMatchObject({
      read: 10_100,
      causes: [{ count: 10_090 }, { name: 'RareError', count: 10 }],
    });
    expect(whole.listed.slice(1000).map(({ body }) => Number(body.text))).toEqual(range(5, 10_090));
    const unlisted = await api.snapshot(queue, { only: whole.fingerprints.slice(-2).join() });
    expect(unlisted.listed.map(({ body }) => Number(body.text))).toEqual([10_098, 10_099]);
    expect(await witness.depth(`${queue}.error`)).toBe(10_100);
  });

  it('searches by id, key, text and time', async () => {
    const { api, queue, park } = await start(apps);
    await park(['Teapot'], () => ({ messageId: 'order-1' }));
    await park(['kettle'], () => ({
      correlationId: 'cart-7',
      headers: { 'original-routing-key': 'cart.left', tenant: 'acme' },
    }));
    await park(['filter'], () => ({
      headers: { 'error-time': '2024-05-02T10:00:00.000Z', 'error-message': 'Timed out' },
    }));
    const found = async (search) => (await api.snapshot(queue, search)).listed.map(({ body }) => body.text);

    expect(await found({ id: 'order-1' })).toEqual(['Teapot']);
    expect(await found({ id: 'cart' })).toEqual(['kettle']);
    expect(await found({ key: 'order.*' })).toEqual(['Teapot', 'filter']);
    for (const [text, body] of [
      ['teaPOT', 'Teapot'],
      ['acme', 'kettle'],
      ['timed out', 'filter'],
    ])
      expect(await found({ text })).toEqual([body]);
    expect(await found({ since: '2024-05-02T10:00:00.000Z' })).toEqual(['filter']);
    expect(await found({ until: '2024-05-02T10:00:00.000Z', key: 'order.#' })).toEqual(['Teapot']);
  });

  it('shows and finds letters that the sender has escaped, with the spaces that the page has', async () => {
    const { api, witness, queue } = await start(apps);
    await witness.send(`${queue}.error`, '{"city":"K\\u00f6ln"}', { contentType: 'application/json' });

    const { listed } = await api.snapshot(queue, { text: '"city": "köln"' });

    expect(listed).toMatchObject([{ body: { text: '{"city":"Köln"}' } }]);
  });

  it('cuts what is long, and spells out characters that steer text', async () => {
    const { api, queue, park } = await start(apps);
    const many = Object.fromEntries(range(300).map((index) => [`z${index}`, index]));
    await park(['b'.repeat(1_000_000)], () => ({
      messageId: 'a\u202eb',
      headers: { ...many, 'error-stack': 's'.repeat(25_000), long: 'h'.repeat(25_000) },
    }));

    const { listed, text } = await api.snapshot(queue);

    expect(text.length).toBeLessThan(50_000);
    expect(listed[0]).toMatchObject({ id: 'a\\u202eb', body: { isCut: true, bytes: 1_000_002 } });
    expect(listed[0].headers).toHaveLength(101);
  });

  describe('with redact', () => {
    const page = () =>
      AmqpDashboardModule.register({ authorize: () => true, redact: ['Password', 'authorization'] });

    it('hides the fields wherever they are, also from a search, and replays them whole', async () => {
      const { api, witness, queue, park } = await start(apps, 'classic', { page: page() });
      const body = { user: 'ada', logins: [{ PASSWORD: 'hunter2' }], twice: '{"password":"hunter2"}' };
      const error = 'hunter2 is too short';
      await park([body], () => ({
        headers: { authorization: 'Bearer hunter3', 'error-message': error, 'error-stack': error },
      }));
      const headers = parkedHeaders(queue, { 'error-message': 'Unexpected end of {"password":"hunter2' });
      await witness.send(`${queue}.error`, '{"password":"hunter2', {
        contentType: 'application/json',
        headers,
      });
      await witness.send(`${queue}.error`, 'user=ada&password=hunter2', {
        contentType: 'text/plain',
        headers,
      });

      const { text, listed, fingerprints } = await api.snapshot(queue);

      expect(text).not.toContain('hunter');
      expect(listed[0].error).toBe('Error: [redacted] is too short');
      expect(listed.map((message) => message.body.text)).toEqual([
        '{"user":"ada","logins":[{"PASSWORD":"[redacted]"}],"twice":"[redacted]"}',
        '[redacted]',
        '[redacted]',
      ]);
      expect((await api.snapshot(queue, { text: 'hunter' })).listed).toEqual([]);
      await api.remove('replay', queue, fingerprints.slice(0, 1));
      expect(contentsOf(await witness.drain(queue))).toEqual([body]);
    });

    it('gives away no hidden value through a fingerprint', async () => {
      const { api, queue, park } = await start(apps, 'classic', { page: page() });
      await park([{ password: '1234' }, { password: '1235' }, { password: '1234', user: 'ada' }]);

      const [one, alike, other] = (await api.snapshot(queue)).fingerprints;

      expect(alike).toBe(one);
      expect(other).not.toBe(one);
    });

    it('keeps every digit of a large integer', async () => {
      const { api, witness, queue } = await start(apps, 'classic', { page: page() });
      await witness.send(`${queue}.error`, '{"id":9007199254740993}', { contentType: 'application/json' });

      expect((await api.snapshot(queue)).listed[0].body.text).toBe('{"id":9007199254740993}');
    });
  });
});
