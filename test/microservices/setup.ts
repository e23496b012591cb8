import { afterEach, beforeEach, describe } from '@jest/globals';
import { Controller, Logger } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ClientProxyFactory, Ctx, Payload, Transport } from '@nestjs/microservices';
import { AmqpClient, AmqpServer } from 'nestjs-amqp-broker/microservices';
import { lastValueFrom, materialize, toArray } from 'rxjs';
import { describeBrokers } from '../support/app.js';

export const QUICK_RETRY = { attempts: 3, delay: 10, factor: 1 };

export const packetsOf = (messages) => messages.map(({ content }) => JSON.parse(content.toString()));

/** A controller from `{ method: [decorators, function] }`. Each function gets the data and the context. */
export function controller(methods) {
  class Handlers {}
  for (const [key, [decorators, value]] of Object.entries<any>(methods)) {
    const descriptor = { value, writable: true, configurable: true };
    Object.defineProperty(Handlers.prototype, key, descriptor);
    Payload()(Handlers.prototype, key, 0);
    Ctx()(Handlers.prototype, key, 1);
    Reflect.decorate([decorators].flat(), Handlers.prototype, key, descriptor);
  }
  Controller()(Handlers);
  return Handlers;
}

/** Starts servers and clients of either make, `'nest'` or `'ours'`, and closes them after each test. */
function useTransport({ url, peer }) {
  const open: { close(): unknown }[] = [];
  const logs: string[] = [];
  const record = (level) => (line) => void logs.push(`${level}: ${line}`);
  const logger = { log() {}, warn: record('warn'), error: record('error') };
  beforeEach(() => {
    logs.length = 0;
    Logger.overrideLogger(logger);
  });

  const tools = {
    logs,
    logger,
    logged: (pattern) => logs.filter((line) => pattern.test(line)),
    async closeAll() {
      for (const one of open.splice(0).reverse()) await one.close();
    },
    keep(closable) {
      open.push(closable);
      return closable;
    },
    async queue() {
      const witness = await peer();
      const name = witness.queueName();
      witness.trackQueues(`${name}.retry.10`);
      return name;
    },
    async server(...settings) {
      const app = await tools.createServer(...settings);
      await app.listen();
      return app;
    },
    async createServer(make, given, methods, module = {}) {
      const options = { urls: [await url()], ...given };
      const transport =
        make === 'ours' ? { strategy: new AmqpServer(options) } : { transport: Transport.RMQ, options };
      const root = { module: class Service {}, controllers: [controller(methods)], ...module };
      const app = await NestFactory.createMicroservice(root, { logger, abortOnError: false, ...transport });
      return tools.keep(app);
    },
    async client(make, given) {
      const options = { urls: [await url()], ...given };
      const kind = make === 'ours' ? { customClass: AmqpClient } : { transport: Transport.RMQ };
      const proxy: any = tools.keep(ClientProxyFactory.create({ ...kind, options } as any));
      return {
        proxy,
        emit: (pattern, data) => lastValueFrom(proxy.emit(pattern, data)),
        /** Resolves with the `values` that came, and the `error` if the series ended with one. */
        async send(pattern, data) {
          const events: any[] = await lastValueFrom(proxy.send(pattern, data).pipe(materialize(), toArray()));
          const values = events.filter(({ kind }) => kind === 'N').map(({ value }) => value);
          return events.at(-1).kind === 'E' ? { values, error: events.at(-1).error } : { values };
        },
      };
    },
  };
  return tools;
}

/** Runs `suite` on RabbitMQ and in memory. It is an inner suite, so that the ends close before their broker does. */
export function describeTransport(name, suite) {
  describeBrokers('The transport', (apps) =>
    describe(name, () => {
      const tools = useTransport(apps);
      afterEach(tools.closeAll);
      suite({ ...apps, ...tools });
    }),
  );
}
