import { expect } from '@jest/globals';
import { deadLetterTo } from '../stage.js';

const history = ({ properties }) =>
  properties.headers['x-death'].map(({ queue, reason, count }) => [queue, reason, count]);

export const deadLettering = {
  async 'a rejected message records where it was'({ channel, queue, send, take, atLeast }) {
    const dead = await queue();
    const name = await queue(deadLetterTo(dead));
    await send(name, 'a', { expiration: '600000', headers: { mine: 1, CC: ['cc'], BCC: ['bcc'] } });
    channel.reject((await take(name)).deliveryTag, { requeue: false });
    const letter = await take(dead);
    const summary = (which) => ({
      [`x-${which}-death-exchange`]: '',
      [`x-${which}-death-queue`]: name,
      [`x-${which}-death-reason`]: 'rejected',
    });
    expect(letter).toMatchObject({ exchange: '', routingKey: dead, redelivered: atLeast('4.3') });
    expect(letter.properties.expiration).toBeUndefined();
    expect(letter.properties.headers).toEqual({
      mine: 1,
      ...(atLeast('4.0') && { CC: ['cc'] }),
      'x-death': [
        {
          count: 1,
          reason: 'rejected',
          queue: name,
          time: expect.anything(),
          exchange: '',
          'routing-keys': [name, 'cc'],
          'original-expiration': '600000',
        },
      ],
      ...summary('first'),
      ...(atLeast('4.0') && summary('last')),
    });
  },

  async 'without a dead-letter key, a message keeps its own keys'({ channel, queue, exchange, send, take }) {
    const [source, dead] = [await exchange('direct'), await queue()];
    const name = await queue({ 'x-dead-letter-exchange': source, 'x-max-length': 0 });
    await channel.bindQueue(dead, source, 'cc');
    await send(name, 'a', { headers: { CC: ['cc'] } });
    const letter = await take(dead);
    expect(letter).toMatchObject({
      exchange: source,
      routingKey: name,
      properties: { headers: { CC: ['cc'] } },
    });
    expect(history(letter)).toEqual([[name, 'maxlen', 1]]);
  },

  async 'the shorter of the two TTLs applies, also in an exclusive queue'({ queue, send, drain }) {
    const dead = await queue();
    const slow = await queue({ 'x-message-ttl': 600_000, ...deadLetterTo(dead) });
    const quick = await queue({ 'x-message-ttl': 5, ...deadLetterTo(dead) }, { exclusive: true });
    await send(slow, 'a', { expiration: '5' });
    expect(await drain(dead, 1)).toBe('a');
    await send(quick, 'b', { expiration: '600000' });
    expect(await drain(dead, 1)).toBe('b');
  },

  async 'a message expires only at the head'({ queue, send, take, drain, info }) {
    const dead = await queue();
    const [name, witness] = [await queue(deadLetterTo(dead)), await queue(deadLetterTo(dead))];
    await send(name, 'a');
    await send(name, 'b', { expiration: '1' });
    await send(witness, 'w', { expiration: '20' });
    expect([await drain(dead, 1), (await info(name)).messageCount]).toEqual(['w', 2]);
    await take(name);
    expect([await drain(name), await drain(dead, 1)]).toEqual(['', 'b']);
  },

  async 'a retry loop counts its rounds'({ channel, name, queue, send, take }) {
    const work = name();
    const wait = await queue({ 'x-message-ttl': 1, ...deadLetterTo(work) });
    await channel.declareQueue(work, { arguments: deadLetterTo(wait) });
    await send(work, 'a');
    for (let round = 0; round < 2; round++) channel.nack((await take(work)).deliveryTag, { requeue: false });
    const letter = await take(work);
    expect(history(letter)).toEqual([
      [wait, 'expired', 2],
      [work, 'rejected', 2],
    ]);
    expect(letter.properties.headers['x-first-death-queue']).toBe(work);
  },

  async 'a loop with no rejection in it drops the message'({ channel, queue, exchange, send, drain }) {
    const source = await exchange('fanout');
    const [name, witness] = [
      await queue({ 'x-message-ttl': 1, 'x-dead-letter-exchange': source }),
      await queue(),
    ];
    for (const each of [name, witness]) await channel.bindQueue(each, source, '');
    await send(name, 'a');
    expect(await drain(witness, 1)).toBe('a');
    await send(name, 'b');
    expect([await drain(witness, 1), await drain(name)]).toEqual(['b', '']);
  },

  async 'a republished history goes on before 4.0, and starts anew after'({ queue, send, take, atLeast }) {
    const dead = await queue();
    const name = await queue({ 'x-max-length': 0, ...deadLetterTo(dead) });
    await send(name, 'a');
    await send(name, 'a', { headers: (await take(dead)).properties.headers });
    expect(history(await take(dead))).toEqual([[name, 'maxlen', atLeast('4.0') ? 1 : 2]]);
  },

  async 'a republished history counts towards a loop before 4.0'(stage) {
    const { channel, queue, exchange, send, take, drain, atLeast } = stage;
    const [source, visited, witness] = [await exchange('fanout'), await queue(), await queue()];
    for (const each of [visited, witness]) await channel.bindQueue(each, source, '');
    const name = await queue({ 'x-max-length': 0, 'x-dead-letter-exchange': source });
    const earlier = await queue({ 'x-max-length': 0, ...deadLetterTo(witness) });
    await send(earlier, 'x');
    const [death] = (await take(witness)).properties.headers['x-death'];
    await send(name, 'a', { headers: { 'x-death': [{ ...death, queue: visited }] } });
    await send(name, 'b');
    expect([await drain(witness, 2), await drain(visited, atLeast('4.0') ? 2 : 1)]).toEqual([
      'ab',
      atLeast('4.0') ? 'ab' : 'b',
    ]);
  },
};
