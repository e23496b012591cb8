import { expect, it } from '@jest/globals';
import { useApps } from '../support/app.js';
import { describeRabbit, until } from '../support/index.js';

const DIRECT = 'amq.rabbitmq.reply-to';

describeRabbit('A transaction', () => {
  const { boot, peer } = useApps();

  it.each(['its key', 'CC', 'BCC'])('sends a direct reply address in %s its message once', async (place) => {
    const witness = await peer();
    const [requests, audit] = [await witness.declareQueue(), await witness.declareQueue()];
    const replies = [];
    await witness.channel.consume(DIRECT, ({ content }) => replies.push(String(content)), { noAck: true });
    witness.channel.sendToQueue(requests, Buffer.from('0'), { replyTo: DIRECT });
    const { replyTo } = (await witness.take(requests))[0].properties;
    const { broker } = await boot();
    const reply = (body) =>
      place === 'its key'
        ? broker.publish(replyTo, body)
        : broker.publish(audit, body, { headers: { [place]: [replyTo] } });

    const refused = broker.transaction(() => Promise.all([reply(0), broker.publish('no-such-queue', 0)]));
    await expect(refused).rejects.toMatchObject({ code: 'UNROUTABLE' });
    await broker.transaction(() => Promise.all([reply(1), broker.publish(audit, 'a larger message')]));
    await reply(2);
    await broker.publish(replyTo, 3);

    await until(() => replies.includes('3'));
    // Whether a release delivers to such an address in CC at all shows in the plain publish of 2.
    expect(replies).toEqual(replies.includes('2') ? ['1', '2', '3'] : ['3']);
  });
});
