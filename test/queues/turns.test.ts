import { describe, expect, it } from '@jest/globals';
import { describeBrokers } from '../support/app.js';
import { startProxy, until } from '../support/index.js';
import { bodiesOf, contentsOf, fill, parkedHeaders, range, withErrorQueue } from './setup.js';

const IMPATIENT = { defaults: { outgoing: { timeout: 1500 } } };

describeBrokers('Looks at one queue', ({ boot, peer, url }) => {
  async function parked(count, type = 'classic') {
    const witness = await peer();
    const queue = await withErrorQueue(witness, type);
    await fill(witness, `${queue}.error`, range(count), () => ({ headers: parkedHeaders(queue) }));
    const errorsOf = async (options) => (await boot(options)).broker.queue(queue).errors;
    return { witness, queue, errorsOf };
  }

  async function startLook(errors) {
    const look = errors[Symbol.asyncIterator]();
    await look.next();
    return look;
  }

  describe.each(['classic', 'quorum'])('of type %s', (type) => {
    it('each see every message, within an app and across apps', async () => {
      const { errorsOf } = await parked(300, type);
      const [one, other] = [await errorsOf(), await errorsOf()];

      const looks = await Promise.all([one, other, one, other].map((errors) => errors.all()));

      expect(looks.map(bodiesOf)).toEqual(Array(4).fill(range(300)));
    });

    it('keep the order through pages, and a replay of thousands takes each message once', async () => {
      const { witness, queue, errorsOf } = await parked(3500, type);
      const errors = await errorsOf();
      const progress = [];

      expect((await errors.at(1500)).body).toBe(1500);
      expect(await errors.replay(undefined, { limit: 100 })).toBe(100);
      expect(
        await errors.replay(({ body }) => body % 7 > 0, { onProgress: (count) => progress.push(count) }),
      ).toBe(2915);

      const rest = range(3400, 100);
      const sevenths = rest.filter((body) => body % 7 === 0);
      expect(progress).toEqual(range(2915, 1));
      expect(bodiesOf(await errors.all())).toEqual(sevenths);
      expect(await errors.replay()).toBe(485);
      expect(await errors.size()).toBe(0);
      const arrived = [];
      await witness.channel.consume(queue, (message) => message && arrived.push(message), { noAck: true });
      await until(() => arrived.length === 3500);
      expect(contentsOf(arrived)).toEqual([
        ...range(100),
        ...rest.filter((body) => body % 7 > 0),
        ...sevenths,
      ]);
    });
  });

  it('give up with a clear error, or at their signal, and leave the turn to the next', async () => {
    const { errorsOf } = await parked(3);
    const [one, other] = [await errorsOf(IMPATIENT), await errorsOf(IMPATIENT)];
    const look = await startLook(one);

    const refusals = await Promise.allSettled([one.peek(), other.peek(), other.clear()]);
    expect(refusals.map(({ reason }) => reason?.code)).toEqual(Array(3).fill('QUEUE_BUSY'));
    for (const errors of [one, other]) {
      const replay = errors.replay(undefined, { signal: AbortSignal.timeout(50) });
      await expect(replay).rejects.toMatchObject({ code: 'QUEUE_INTERRUPTED', count: 0 });
    }

    await look.return();
    expect(bodiesOf(await other.all())).toEqual(range(3));
    expect(await one.clear()).toBe(3);
  });

  it('go on when the one that had the turn loses its connection', async () => {
    const { errorsOf } = await parked(3);
    const proxy = await startProxy(await url());
    try {
      const look = await startLook(await errorsOf({ url: proxy.url }));
      const waiting = (await errorsOf()).slice(-2);

      proxy.cut();

      expect(bodiesOf(await waiting)).toEqual([1, 2]);
      await look.return();
    } finally {
      await proxy.close();
    }
  });
});
