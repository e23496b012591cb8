import { expect } from '@jest/globals';

/** Binds a queue for each row, publishes the messages as a, b, c…, and compares what each queue got. */
async function expectRouting({ channel, queue, exchange, drain }, type, messages, rows) {
  const source = await exchange(type);
  const bound = [];
  for (const [key, args] of rows) {
    bound.push(await queue());
    await channel.bindQueue(bound.at(-1), source, key, args);
  }
  for (const [index, [key, headers]] of messages.entries()) {
    await channel.publish(source, key, String.fromCharCode(97 + index), { headers });
  }
  const found = [];
  for (const [index, [key, args]] of rows.entries()) found.push([key, args, await drain(bound[index])]);
  expect(found).toEqual(rows);
}

export const routing = {
  'direct takes the equal key': (stage) =>
    expectRouting(
      stage,
      'direct',
      [['x'], ['X'], ['']],
      [
        ['x', {}, 'a'],
        ['', {}, 'c'],
        ['#', {}, ''],
      ],
    ),

  'fanout ignores the key': (stage) =>
    expectRouting(
      stage,
      'fanout',
      [['x'], ['y']],
      [
        ['x', {}, 'ab'],
        ['', {}, 'ab'],
      ],
    ),

  'topic matches words': (stage) =>
    expectRouting(
      stage,
      'topic',
      [[''], ['a'], ['a.b'], ['a.b.c'], ['a..c'], ['.']],
      [
        ['#', {}, 'abcdef'],
        ['*', {}, 'b'],
        ['a.#', {}, 'bcde'],
        ['a.*.c', {}, 'de'],
        ['*.*', {}, 'cf'],
        ['#.c.#', {}, 'de'],
        ['', {}, 'a'],
      ],
    ),

  'headers matches all or any': (stage) =>
    expectRouting(
      stage,
      'headers',
      [
        ['', {}],
        ['', { n: 1 }],
        ['', { n: 1, s: 'v' }],
        ['', { n: '1', 'x-t': 1 }],
      ],
      [
        ['', { n: 1, s: 'v' }, 'c'],
        ['', { 'x-match': 'any', n: 1, s: 'w' }, 'bc'],
        ['', { n: null }, 'bcd'],
        ['', { 'x-t': 2 }, 'abcd'],
        ['', { 'x-match': 'any' }, ''],
        ['', { 'x-match': 'all-with-x', 'x-t': 1 }, 'd'],
        ['', { 'x-match': 'any-with-x', 'x-t': 1, s: 'v' }, 'cd'],
      ],
    ),

  async 'a loop of exchanges delivers once, until it is unbound'({ channel, queue, exchange, drain }) {
    const [first, second, end] = [
      await exchange('fanout'),
      await exchange('topic', { internal: true }),
      await queue(),
    ];
    await channel.bindExchange(second, first, '');
    await channel.bindExchange(first, second, '#');
    for (const key of ['k', '#', '#']) await channel.bindQueue(end, second, key);
    await channel.publish(first, 'k', 'a');
    expect(await channel.get(end, { noAck: true })).toMatchObject({
      exchange: first,
      routingKey: 'k',
      messageCount: 0,
    });
    await channel.unbindExchange(second, first, '');
    await channel.publish(first, 'k', 'b');
    expect(await drain(end)).toBe('');
  },

  async 'a chain of alternate exchanges takes what no binding matches'({ channel, queue, exchange, drain }) {
    let next;
    const ends = [];
    for (const args of [{}, { to: 'b' }, { to: 'a' }]) {
      next = await exchange('headers', { arguments: next && { 'alternate-exchange': next } });
      ends.unshift(await queue());
      await channel.bindQueue(ends[0], next, '', args);
    }
    for (const to of 'abc') await channel.publish(next, '', to, { headers: { to }, mandatory: true });
    expect([await drain(ends[0]), await drain(ends[1]), await drain(ends[2])]).toEqual(['a', 'b', 'c']);
  },

  async 'a binding to a dead end keeps a message from the alternate exchange'({
    channel,
    queue,
    exchange,
    drain,
  }) {
    const [spare, end] = [await exchange('fanout'), await queue()];
    const source = await exchange('direct', { arguments: { 'alternate-exchange': spare } });
    await channel.bindQueue(end, spare, '');
    await channel.bindExchange(await exchange('fanout'), source, 'a');
    for (const key of 'ab') await channel.publish(source, key, key);
    expect(await drain(end)).toBe('b');
  },

  async 'CC and BCC add keys, and BCC is removed'({ channel, queue, take, drain }) {
    const [to, cc, bcc] = [await queue(), await queue(), await queue()];
    await channel.publish('', to, 'a', { headers: { CC: [cc, to], BCC: [bcc] } });
    const blind = await take(bcc);
    expect([blind.routingKey, blind.properties.headers]).toEqual([to, { CC: [cc, to] }]);
    expect([await drain(to), await drain(cc)]).toEqual(['a', 'a']);
  },

  async 'bindings go with their queue or exchange'({ channel, queue, exchange, drain }) {
    const [source, end] = [await exchange('fanout'), await queue()];
    await channel.bindQueue(end, source, '');
    await channel.deleteQueue(end);
    await channel.declareQueue(end);
    await channel.publish(source, '', 'a');
    await channel.bindQueue(end, source, '');
    await channel.publish(source, '', 'b');
    await channel.deleteExchange(source);
    await channel.declareExchange(source, 'fanout');
    await channel.publish(source, '', 'c');
    expect(await drain(end)).toBe('b');
  },

  async 'an auto-delete exchange goes with its last binding'({ channel, queue, exchange, drain, gone }) {
    const [source, end] = [await exchange('direct', { autoDelete: true }), await queue()];
    for (const key of 'ab') await channel.bindQueue(end, source, key);
    await channel.unbindQueue(end, source, 'a');
    for (const key of 'ab') await channel.publish(source, key, key);
    expect(await drain(end)).toBe('b');
    await channel.deleteQueue(end);
    await gone('exchange', source);
  },
};
