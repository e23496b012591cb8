import { expect, it } from '@jest/globals';
import { inProcess } from '../cli/process.js';
import { pageOf, useRecipes } from '../recipes/setup.js';
import { describeRabbit, rabbitUrl, until } from '../support/index.js';
import { range } from './setup.js';

const PAGE = 'changing-partitions';
const PARTITIONS = range(4).map((n) => `entries.partition.${n}`);

describeRabbit.anyRelease('The recipe for partitions', () => {
  const { start, send, peer } = useRecipes(['entries', ...PARTITIONS], ['entries.router.paused']);
  const booked = ({ lines }) => lines.flatMap((line) => /^Booked (\d+)/.exec(line)?.[1] ?? []).map(Number);
  const sendAll = async (ids) => {
    for (const id of ids) await send('entries', { account: 'anna', id });
  };

  async function typeCommand(name) {
    const words = new RegExp(`npx nestjs-amqp-broker (${name} .*)`).exec(pageOf(PAGE))![1].split(' ');
    expect(await inProcess(rabbitUrl(), words)).toMatchObject({ code: 0 });
  }

  it('changes their number while messages keep coming', async () => {
    const old = start(PAGE, { PARTITIONS: '2' });
    await old.waitForLine('Consuming from');
    await sendAll([1, 2]);
    await old.waitForLine('Booked 2');

    await typeCommand('pause');
    await until(async () => (await peer().consumerCount('entries')) === 0);
    await sendAll([3, 4]);
    await old.kill('SIGTERM');
    const next = start(PAGE, { PARTITIONS: '4' });
    await next.waitForLine('the partitions [0, 1, 2, 3]');
    expect(await peer().depth('entries')).toBe(2);
    await typeCommand('resume');

    await next.waitForLine('Booked 4');
    expect([booked(old), booked(next)]).toEqual([
      [1, 2],
      [3, 4],
    ]);
  });

  it('adds them to a queue that exists without a single active consumer', async () => {
    await peer().channel.assertQueue('entries');
    const refused = start(PAGE, { PARTITIONS: '2' });
    await refused.waitForLine(/exists without a single active consumer/);
    expect((await refused.exited).code).not.toBe(0);

    await peer().channel.deleteQueue('entries', { ifEmpty: true });
    const app = start(PAGE, { PARTITIONS: '2' });
    await app.waitForLine('Consuming from');
    await sendAll([1, 2]);

    await app.waitForLine('Booked 2');
    expect(booked(app)).toEqual([1, 2]);
  });
});
