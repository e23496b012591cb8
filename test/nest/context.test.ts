import { describe, expect, it } from '@jest/globals';
import { Catch, Injectable, UseFilters } from '@nestjs/common';
import { APP_FILTER } from '@nestjs/core';
import { SentryGlobalFilter } from '@sentry/nestjs/setup';
import { parse, PermanentError, Respond, Subscribe } from 'nestjs-amqp-broker';
import { useApps } from '../support/app.js';
import { deferred } from '../support/index.js';
import { QUICK_RETRY, settled } from './setup.js';

const { boot } = useApps(() => 'memory://');
const sink = { topology: { queues: [{ name: 'sink' }] } };

describe('The option plugs', () => {
  it("runs outside a route's own plugs, whatever its basePipeline", async () => {
    const order: string[] = [];
    const mark = (name) => (_message, next) => {
      order.push(name);
      return next();
    };
    const { broker, events } = await boot({ plugs: { incoming: [mark('in')], outgoing: [mark('out')] } });
    await broker.subscribe('q', () => order.push('handler'), {
      basePipeline: [mark('base'), parse()],
      pipeThrough: [mark('own')],
    });

    await broker.publish('q', 'text', { basePipeline: [mark('base out')] });
    await settled(events);

    expect(order).toEqual(['out', 'base out', 'in', 'base', 'own', 'handler']);
  });

  it('has a message retried when a plug throws', async () => {
    const flaky = (message, next) => (message.attempt === 1 ? Promise.reject(new Error('Down')) : next());
    const { broker, events } = await boot({ plugs: { incoming: [flaky] } });
    await broker.subscribe('q', () => {}, { retry: QUICK_RETRY });

    await broker.publish('q', {});

    expect(await settled(events, 2)).toMatchObject([{ status: 'retry' }, { status: 'ack' }]);
  });

  it('cannot part a request from its reply, and nor can a correlationId function', async () => {
    @Injectable()
    class Quotes {
      @Respond('quotes')
      quote() {
        return 7;
      }
    }
    const overwrite = (message, next) => {
      message.correlationId = 'from a plug';
      return next();
    };
    const options = {
      plugs: { outgoing: [overwrite] },
      defaults: { outgoing: { correlationId: () => 'id' } },
    };
    const { broker } = await boot(options, { providers: [Quotes] });

    expect(await broker.request('quotes', {})).toBe(7);
  });
});

describe('A correlationId function', () => {
  it('is asked at each publish, and gives way to the inherited id when it has none', async () => {
    const answers = ['first', 'second', undefined];
    const { broker } = await boot({ ...sink, outgoing: { sink: { correlationId: () => answers.shift() } } });
    const forwarded = deferred();
    await broker.subscribe('q', async () => forwarded.resolve(await broker.publish('sink', 3)));

    await broker.publish('sink', 1);
    await broker.publish('sink', 2);
    await broker.publish('q', {}, { correlationId: () => 'inherited' });

    const sent = await forwarded.promise;
    expect(sent.correlationId).toBe('inherited');
    expect((await broker.queue('sink').peek()).correlationId).toBe('first');
    expect(answers).toEqual([]);
  });

  it.each([[() => 17], [async () => 'late']])('must return a string', async (correlationId) => {
    const { broker } = await boot(sink);
    await expect(broker.publish('sink', {}, { correlationId })).rejects.toThrow(
      'The correlationId function of route "sink" must return a string or undefined.',
    );
  });
});

describe('A filter that throws', () => {
  const declined = new PermanentError('Card declined');

  @Catch()
  class HttpFilter {
    async catch(_error, host) {
      host.switchToHttp().getResponse().status(500).json({});
    }
  }

  it.each([[HttpFilter], [SentryGlobalFilter]])('by accident, as %p, changes nothing', async (useClass) => {
    const down = new Error('Down');
    @Injectable()
    class Cards {
      @Subscribe('q', { retry: QUICK_RETRY })
      charge(permanent) {
        throw permanent ? declined : down;
      }
    }
    const providers = [Cards, { provide: APP_FILTER, useClass }];
    const { broker, events, logs } = await boot({ globalEnhancers: ['filters'] }, { providers });

    await broker.publish('q', true);
    await settled(events);
    await broker.publish('q', false);

    expect((await settled(events, 3)).map(({ status, error }) => [status, error])).toEqual([
      ['park', declined],
      ['retry', down],
      ['park', down],
    ]);
    expect(logs.filter((line) => line.includes(`filter ${useClass.name} broke`))).toHaveLength(1);
  });

  it.each([
    [() => new PermanentError('Replaced'), 'park'],
    [() => new Error('Replaced'), 'retry'],
    [(cause) => new TypeError('Replaced', { cause }), 'retry'],
  ])('on purpose replaces the error (%#)', async (replace, status) => {
    @Injectable()
    class Cards {
      @Subscribe('q')
      @UseFilters({ catch: (error) => Promise.reject(replace(error)) })
      charge() {
        throw declined;
      }
    }
    const { broker, events } = await boot({}, { providers: [Cards] });

    await broker.publish('q', {});

    expect(await settled(events)).toMatchObject([{ status, error: { message: 'Replaced' } }]);
  });
});
