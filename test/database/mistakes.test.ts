import { inspect } from 'node:util';
import { describe, expect, it } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { AmqpModule, Publish, Respond, Subscribe, Tx } from 'nestjs-amqp-broker';
import * as adapters from 'nestjs-amqp-broker/database';
import { inProcess } from '../cli/process.js';
import { useApps } from '../support/app.js';

describe('A mistake with the database', () => {
  const { boot } = useApps(() => 'memory://');
  // Each of these is found before the database is asked anything.
  const adapter: any = {
    dialect: 'postgres',
    password: 'secret',
    transaction() {},
    query() {},
    isTransaction() {},
  };
  const database = (settings?) => adapters.customDatabase(adapter, settings);

  function handlerWith(...decorators: MethodDecorator[]) {
    @Injectable()
    class Handler {
      handle() {}
    }
    Reflect.decorate(
      decorators,
      Handler.prototype,
      'handle',
      Object.getOwnPropertyDescriptor(Handler.prototype, 'handle'),
    );
    return { providers: [Handler] };
  }
  const withTx: MethodDecorator = (target, name) => Tx()(target, name, 1);

  it.each([
    [
      'an inbox with no database',
      {},
      handlerWith(Subscribe('q', { inbox: true })),
      /inbox on .*"q".* no database/,
    ],
    [
      'an outbox route with no database',
      { outgoing: { q: { outbox: true } } },
      {},
      /"q" uses the outbox.* no database/,
    ],
    [
      'a transaction on a route',
      { outgoing: { q: { outbox: {} } } },
      {},
      /a transaction is passed to publish/,
    ],
    ['a client in place of its adapter', { database: adapter }, {}, /such as pgDatabase\(pool\)/],
    ['@Tx with no inbox', {}, handlerWith(Subscribe('q'), withTx), /has @Tx, but runs in no transaction/],
    [
      'an inbox on @Respond',
      { database: database() },
      handlerWith(Respond('q', { inbox: true })),
      /@Respond cannot have an inbox/,
    ],
    [
      'a result for another broker',
      { database: database() },
      {
        ...handlerWith(Subscribe('q', { inbox: true }), Publish('out', { broker: 'other' })),
        imports: [AmqpModule.forRoot({ name: 'other', url: 'memory://' })],
      },
      /cannot name another/,
    ],
    [
      'two brokers on one outbox',
      { database: database() },
      { imports: [AmqpModule.forRoot({ name: 'other', url: 'memory://', database: database() })] },
      /Two brokers have the same outbox/,
    ],
  ])('stops the start: %s', async (_, options, module, message) => {
    await expect(boot(options, module)).rejects.toThrow(message);
  });

  it('fails a publish to the outbox of a broker that has none', async () => {
    const { broker } = await boot();
    await expect(broker.publish('q', 1, { outbox: {} })).rejects.toThrow('the broker has no database');
    await expect(broker.publish('q', 1, { outbox: null as never })).rejects.toThrow(
      'must be an open database transaction',
    );
    expect(broker.outbox).toBeUndefined();
    expect(broker.health()).not.toHaveProperty('outbox');
  });

  it.each(Object.entries(adapters))('is named when %s gets the wrong thing', (_, create: any) => {
    for (const client of [undefined, {}]) expect(() => create(client)).toThrow(/must be|is required/);
  });

  it('is named in the settings', () => {
    expect(() => database({ outboxTable: 'a; DROP TABLE b' })).toThrow('outboxTable must be a name');
    expect(() => database({ retension: 1 })).toThrow('Did you mean "retention"');
    const sqlite = { createQueryRunner() {}, options: { type: 'sqlite' } };
    expect(() => adapters.typeormDatabase(sqlite)).toThrow('this client is for sqlite');
  });

  it('is named on the command line', async () => {
    expect(await inProcess('', ['sql', 'oracle'])).toMatchObject({ code: 2, stdout: '' });
    expect(await inProcess('', ['sql', 'mysql', '--inbox-table', 'a b'])).toMatchObject({
      code: 2,
      stdout: '',
    });
  });

  it('shows no password when the option is logged', () => {
    expect(inspect(database(), { depth: Infinity, showHidden: true })).not.toContain('secret');
  });
});
