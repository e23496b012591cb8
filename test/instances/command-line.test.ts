import { expect, it } from '@jest/globals';
import { inProcess, jsonLines } from '../cli/process.js';
import { useFleet } from '../partitions/setup.js';
import { useApps } from '../support/app.js';
import { describeRabbit, rabbitUrl, until } from '../support/index.js';

describeRabbit.anyRelease('The command line and the instances', () => {
  const apps = useApps();
  const cli = (...args) => inProcess(rabbitUrl(), args);

  it('lists each with its partitions, and keeps control characters out of the terminal', async () => {
    const { instance, shared, queue } = await useFleet(apps);
    const one = await instance({ options: { appName: 'books\u001b[2J' } });
    await shared(one, await instance());

    const [json, text] = await Promise.all([cli('instances', '--json'), cli('instances')]);

    const listed = jsonLines(json).flatMap(({ subscriptions }) => subscriptions);
    const own = listed.filter((subscription) => subscription.queue === queue);
    expect(own.flatMap(({ partitions }) => partitions).sort()).toEqual([0, 1, 2, 3]);
    expect(text.stdout).toMatch(new RegExp(`${queue} +consuming +${one.subscription.partitions} +books`));
    expect(text.stdout).not.toContain('\u001b');
  });

  it('pauses and resumes all, also under naming', async () => {
    const { instance, shared, send, finished, witness, queue } = await useFleet(apps);
    const exchange = witness.exchangeName();
    const options = { naming: (name) => name.replace('nest-instances', exchange) };
    const both = [await instance({ options }), await instance({ options })];
    await shared(...both);
    const steer = (command) => cli(command, queue, '--announce-exchange', exchange, '--json');

    expect(jsonLines(await steer('pause'))).toEqual([{ queue, paused: true, instances: 2 }]);
    await until(() => both.every(({ subscription }) => subscription.state === 'paused'));
    await send(4, 2);
    expect(both.map(({ subscription }) => subscription.counts.acked)).toEqual([0, 0]);

    expect(jsonLines(await steer('resume'))).toEqual([{ queue, paused: false, instances: 2 }]);
    await finished(8);
  });

  it('refuses to pause a queue that does not exist', async () => {
    const queue = (await apps.peer()).queueName();
    expect(await cli('pause', queue)).toMatchObject({ code: 1, stderr: expect.stringContaining(queue) });
  });

  it('pauses a queue whose own name ends like that of a router', async () => {
    const witness = await apps.peer();
    const queue = `${witness.queueName()}.router`;
    witness.trackQueues(queue);
    const { broker } = await apps.boot({ announce: true });
    const subscription = await broker.subscribe(queue, () => {});
    await until(async () => (await cli('instances')).stdout.includes(queue));

    expect(jsonLines(await cli('pause', queue, '--json'))).toEqual([{ queue, paused: true, instances: 1 }]);
    await until(() => subscription.state === 'paused');
  });
});
