import { describe, expect, it } from '@jest/globals';
import { useApps } from '../support/app.js';
import { until } from '../support/index.js';
import { fail, fate, ofType, QUICK, scripted } from '../support/faults.js';

const IMPATIENT = { ...QUICK, connection: { answerTimeout: 500 } };

/** Has the server leave the next call of this name unanswered. */
function dropNext(server, name: string) {
  server.script[name] = () => delete server.script[name];
}

describe('A broker that is connected but does not answer', () => {
  const { boot } = useApps();

  async function consuming(script = {}) {
    const server = await scripted(script);
    const app = await boot({ url: server.url, ...IMPATIENT, shutdownTimeout: 100 });
    const subscription = await app.broker.subscribe('q', (body) => body === 'sound' || fail());
    const [consume] = server.received('basic.consume');
    const deliver = (body) => consume.link.deliver(consume, JSON.stringify(body));
    const copies = () =>
      server.received('basic.publish').map(({ fields }) => fields.exchange || fields.routingKey);
    return { ...app, server, subscription, consume, deliver, copies };
  }

  it.each(['channel.open', 'queue.declare', 'basic.qos', 'basic.consume'])(
    'to %s during a recovery is logged, and asked again',
    async (name) => {
      const { server, consume, subscription, logs, events } = await consuming();
      dropNext(server, name);

      consume.link.cut();

      await until(() =>
        logs.some((line) => line.startsWith('error') && line.includes(`did not answer ${name}`)),
      );
      await until(() => subscription.state === 'consuming' && ofType(events, 'subscribed').length === 2);
    },
  );

  it("to a retry queue's declaration is asked again, and nothing is parked", async () => {
    const { server, subscription, deliver } = await consuming({
      'basic.publish': (call) => {
        const declared = server
          .received('queue.declare')
          .filter(({ fields }) => fields.queue === 'q.retry.1000');
        if (declared.length < 2)
          call.reply('basic.return', { ...call.fields, replyCode: 312 }, call.body, call.properties);
        call.proceed();
      },
    });
    server.script['queue.declare'] = (call) =>
      call.fields.queue === 'q.retry.1000' ? delete server.script['queue.declare'] : call.proceed();

    deliver('failing');

    await server.waitFor('basic.ack');
    expect(subscription.counts).toMatchObject({ retried: 1, parked: 0 });
  });

  it('to one copy among many gets it again, on another channel', async () => {
    const { server, subscription, deliver } = await consuming();
    dropNext(server, 'basic.publish');

    deliver('forgotten');
    await until(
      () => (
        deliver('failing'),
        server.received('basic.ack').some(({ fields }) => fields.deliveryTag === 1 || fields.multiple)
      ),
      'its ack',
      { interval: 50 },
    );

    const sends = server.received('basic.publish').filter(({ body }) => body.includes('forgotten'));
    expect(sends.map(({ fields }) => fields.exchange || fields.routingKey)).toEqual([
      'q.retry.1000',
      'q.retry.1000',
    ]);
    expect(sends[1].channel).not.toBe(sends[0].channel);
    expect(subscription.counts.parked).toBe(0);
  });

  it('on a channel that does not close either gets nothing more for that queue, and the message is parked', async () => {
    const hangs = (call) =>
      call.channel === server.received('basic.publish')[0]?.channel &&
      call.link === server.received('basic.publish')[0].link;
    const unlessHung = (call) => hangs(call) || call.proceed();
    const { server, subscription, deliver, copies, logs } = await consuming();
    Object.assign(server.script, { 'basic.publish': unlessHung, 'channel.close': unlessHung });

    deliver('failing');

    await until(() => subscription.counts.parked === 1);
    expect(copies()).toEqual(['q.retry.1000', 'q.error']);
    expect(logs).toContainEqual(expect.stringMatching(/cannot be retried.*answerTimeout/));
  });

  it.each([
    ['on any channel, as on a stalled link,', (server) => (server.script['channel.open'] = () => {})],
    [
      'because it has blocked the connection',
      (_, link) => link.send(0, 'connection.blocked', { reason: 'low on memory' }),
    ],
  ])('%s is waited for', async (_, fallSilent) => {
    const { server, subscription, deliver, copies } = await consuming();
    server.script['basic.publish'] = ({ link }) => fallSilent(server, link);
    deliver('failing');
    const [copy] = await server.waitFor('basic.publish');

    // Two probes are further apart than the time that the copy would otherwise have.
    await server.waitFor('channel.open', server.received('channel.open').length + 2);
    copy.proceed();

    await until(() => subscription.counts.retried === 1);
    expect(copies()).toEqual(['q.retry.1000']);
  });

  it('to a publish that was given up loses that channel, and later publishes go on another', async () => {
    const server = await scripted();
    const { broker } = await boot({ url: server.url, ...IMPATIENT });
    // As a quorum queue does once it has missed a message.
    server.script['basic.publish'] = (call) =>
      call.channel === server.received('basic.publish')[0].channel || call.proceed();

    const gaveUp = new AbortController();
    const missed = fate(broker.publish('q', 'missed', { signal: gaveUp.signal }));
    await server.waitFor('basic.publish');
    gaveUp.abort();
    expect(await missed).toBe('PUBLISH_ABORTED unknown');

    expect(await fate(broker.publish('q', 'next'))).toBe('ok');
    expect(server.received('basic.publish').map(({ body }) => JSON.parse(body))).toEqual([
      'missed',
      'next',
      'next',
    ]);
  });

  it("to a publishing channel's opening is asked again", async () => {
    const server = await scripted();
    const { broker } = await boot({ url: server.url, ...IMPATIENT });
    dropNext(server, 'confirm.select');

    expect(await fate(broker.publish('q', {}))).toBe('ok');
    expect(server.received('confirm.select')).toHaveLength(2);
  });
});
