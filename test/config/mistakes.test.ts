import { once } from 'node:events';
import { createServer } from 'node:http';
import { describe, expect, it } from '@jest/globals';
import { Injectable, NotFoundException } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { AmqpModule, Respond, Subscribe } from 'nestjs-amqp-broker';
import { connect } from 'nestjs-amqp-broker/client';
import { useApps } from '../support/app.js';

describe('The mistakes of a first hour', () => {
  const { boot } = useApps(() => 'memory://');

  it('stops the start when forRoot was left out', async () => {
    @Injectable()
    class Mailer {
      @Subscribe('emails') send() {}
    }
    const root = { module: class AppModule {}, imports: [AmqpModule], providers: [Mailer] };
    const start = NestFactory.createApplicationContext(root, { logger: false, abortOnError: false });
    await expect(start).rejects.toThrow('Mailer.send needs the default broker, and there is none. Import');
  });

  it('shows the form of a decorator that got no name', () => {
    expect(() => Subscribe({ queue: 'emails' } as never)).toThrow("Write @Subscribe('orders', options).");
  });

  it("knows other libraries' names for options", async () => {
    const { broker } = await boot();
    await expect(broker.publish('a', {}, { routingKey: 'b' } as never)).rejects.toThrow('Did you mean "to"?');
    await expect(broker.subscribe('a', () => {}, { retries: 3 } as never)).rejects.toThrow(
      'Did you mean "retry"?',
    );
    await expect(broker.subscribe('a', () => {}, { retry: 3 } as never)).rejects.toThrow('{ attempts: 3 }');
  });

  it('warns that memory:// stores nothing', async () => {
    expect((await boot()).logs).toContainEqual(expect.stringMatching(/^warn: .*stores nothing on disk/));
  });

  it('passes the status of an HttpException to the caller', async () => {
    @Injectable()
    class Catalogue {
      @Respond('items') find() {
        throw new NotFoundException();
      }
    }
    const { broker } = await boot({}, { providers: [Catalogue] });
    await expect(broker.request('items', 7)).rejects.toMatchObject({ remoteCode: 404 });
  });

  it.each([
    ['amqp', 'This is an HTTP port'],
    ['amqps', 'this port does not speak TLS'],
  ])('says what is wrong with an HTTP port behind %s://', async (scheme, text) => {
    const server = createServer().listen(0, '127.0.0.1');
    await once(server, 'listening');
    await expect(
      connect(`${scheme}://127.0.0.1:${(server.address() as { port: number }).port}`),
    ).rejects.toThrow(text);
    server.close();
  });
});
