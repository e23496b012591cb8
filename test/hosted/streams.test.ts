import { afterEach, expect, it, jest } from '@jest/globals';
import { useApps } from '../support/app.js';
import { describeRabbit, startProxy, until } from '../support/index.js';
import { range } from './setup.js';

const STREAM = { arguments: { 'x-queue-type': 'stream' } };
const from = (first, length) => range(length).map((index) => first + index);

describeRabbit.anyRelease("A stream's reader", () => {
  const { boot, peer, url } = useApps();
  const proxies = [];
  afterEach(async () => {
    jest.useRealTimers();
    await Promise.all(proxies.splice(0).map((proxy) => proxy.close()));
  });

  /** Starts a reader of a stream that holds `held`. */
  async function read(held, offset) {
    const witness = await peer();
    const stream = await witness.declareQueue('stream', STREAM);
    const append = async (numbers) => {
      for (const number of numbers) witness.channel.sendToQueue(stream, Buffer.from(String(number)));
      await witness.channel.waitForConfirms();
    };
    await append(held);
    const proxy = await startProxy(url());
    proxies.push(proxy);
    const { broker, logs } = await boot({ url: proxy.url, backoff: [50] });
    const seen = [];
    const subscription = await broker.subscribe(stream, (number) => void seen.push(number), { offset });
    return {
      seen,
      append,
      errors: () => logs.filter((line) => line.startsWith('error: The stream')),
      has: (number) =>
        until(
          () => seen.includes(number) && subscription.counts.pending === 0,
          () => `${number} in [${seen.join()}]:\n${logs.join('\n')}`,
        ),
      async makeAnew(numbers) {
        await witness.channel.deleteQueue(stream);
        await witness.channel.assertQueue(stream, STREAM);
        await append(numbers);
      },
      async whileAway(work) {
        proxy.refuse();
        proxy.cut();
        await until(() => subscription.state !== 'consuming');
        await work();
        proxy.accept();
      },
    };
  }

  it.each([
    ['shorter', 3],
    ['longer', 15],
  ])('reads all of a %s stream that was made while its link was down, and says so', async (_, length) => {
    const reader = await read(range(10), 'first');
    await reader.has(9);

    await reader.whileAway(() => reader.makeAnew(from(100, length)));

    await reader.has(100 + length - 1);
    expect(reader.seen).toEqual([...range(10), ...from(100, length)]);
    expect(reader.errors()).toEqual([expect.stringContaining('deleted and declared again')]);
  });

  it('reads all of a stream that was made anew under it', async () => {
    const reader = await read(range(10), 'first');
    await reader.has(9);

    await reader.makeAnew(from(100, 3));

    await reader.has(102);
    expect(reader.seen).toEqual([...range(10), ...from(100, 3)]);
  });

  it('goes on where it was, with no complaint, when only its link was down', async () => {
    const reader = await read(range(10), 5);
    await reader.has(9);

    await reader.whileAway(() => reader.append([10]));

    await reader.has(10);
    expect([reader.seen, reader.errors()]).toEqual([from(5, 6), []]);
  });

  it('reads from the start, and says so, when its stored offset is beyond the end', async () => {
    const reader = await read(range(3), 500);

    await reader.has(2);
    expect(reader.seen).toEqual(range(3));
    expect(reader.errors()).toEqual([expect.stringContaining('offset 499')]);
  });

  it('reads nothing twice when its stored offset is just the end', async () => {
    const reader = await read(range(3), 3);

    await reader.append([3]);

    await reader.has(3);
    expect([reader.seen, reader.errors()]).toEqual([[3], []]);
  });

  it('misses nothing in an outage before its first message, although its clock is an hour fast', async () => {
    const real = ['nextTick', 'performance', 'hrtime', 'queueMicrotask'];
    const timers = ['Timeout', 'Interval', 'Immediate'].flatMap((kind) => [`set${kind}`, `clear${kind}`]);
    jest.useFakeTimers({ now: Date.now() + 3_600_000, doNotFake: [...real, ...timers] });
    const reader = await read([], 'next');

    await reader.whileAway(() => reader.append(range(3)));

    await reader.has(2);
    expect(reader.seen).toEqual(range(3));
  });
});
