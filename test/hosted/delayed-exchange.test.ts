import { afterEach, describe, expect, it } from '@jest/globals';
import { useApps } from '../support/app.js';
import { startScriptedServer } from '../support/index.js';

const TYPE = 'x-delayed-message';
const LISTED = { name: 'later', type: TYPE, arguments: { 'x-delayed-type': 'topic' } };

// The plugin routes a message that it keeps to no queue. So RabbitMQ returns that message if it is mandatory, and
// confirms it. The scripted server does the same, and has no binding for a message that is not kept.
describe('A publish to an exchange of the delayed-message plugin', () => {
  let server;
  const { boot } = useApps(() => server.url);
  afterEach(() => server.close());

  async function start({ mayConfigure = true, topology = {} } = {}) {
    server = await startScriptedServer({
      'basic.publish': ({ fields, body, properties, reply, proceed }) => {
        const { mandatory, exchange, routingKey } = fields;
        const returned = { replyCode: 312, replyText: 'NO_ROUTE', exchange, routingKey };
        if (mandatory) reply('basic.return', returned, body, properties);
        proceed();
      },
      'exchange.declare': ({ fields: { exchange, type, passive }, reply, proceed }) => {
        const refuse = (replyCode, replyText) => reply('channel.close', { replyCode, replyText });
        if (passive) return proceed();
        if (!mayConfigure)
          return refuse(403, `ACCESS_REFUSED - configure access to exchange '${exchange}' refused`);
        if (exchange !== 'later' || type === TYPE) return proceed();
        const difference = `received '${type}' but current is ''${TYPE}''`;
        refuse(
          406,
          `PRECONDITION_FAILED - inequivalent arg 'type' for exchange 'later' in vhost '/': ${difference}`,
        );
      },
    });
    const { broker } = await boot({ topology });
    const publish = (delay, exchange = 'later') =>
      broker.publish('event', 1, { exchange, headers: { 'x-delay': delay } });
    return { broker, publish };
  }

  it.each([
    ['listed', { exchanges: [LISTED] }],
    ['unlisted', {}],
  ])('succeeds, and is sent once, if the %s exchange keeps the message', async (_, topology) => {
    const { broker, publish } = await start({ topology });

    for (const delay of [5000, '5000', 1.5, 2n ** 32n - 1n]) await publish(delay);
    await broker.transaction(() => publish(5000));

    expect(server.received('basic.publish').filter(({ fields }) => fields.exchange === 'later')).toHaveLength(
      5,
    );
  });

  it('is unroutable with a delay that the plugin ignores, and on another exchange', async () => {
    const { publish } = await start({ topology: { exchanges: [LISTED] } });
    const unroutable = { code: 'UNROUTABLE', outcome: 'refused' };

    for (const delay of [0, -5000, 0.5, 2 ** 32, true, [5000], new Date(5000)])
      await expect(publish(delay)).rejects.toMatchObject(unroutable);
    await expect(publish(5000, 'plain')).rejects.toMatchObject(unroutable);
  });

  it('has an unknown outcome through a listed exchange that is bound to it', async () => {
    const bindings = [{ type: 'exchange', source: 'front', destination: 'later', routingKey: 'event' }];
    const { publish } = await start({ topology: { exchanges: [LISTED, { name: 'front' }], bindings } });

    await expect(publish(5000, 'front')).rejects.toMatchObject({
      outcome: 'unknown',
      message: expect.stringContaining('publish to that one directly'),
    });
  });

  it('has an unknown outcome if the app may not ask for the type', async () => {
    const { publish } = await start({ mayConfigure: false });

    await expect(publish(5000)).rejects.toMatchObject({
      outcome: 'unknown',
      message: expect.stringContaining('list it so in topology'),
    });
  });
});
