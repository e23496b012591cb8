import { parseArgs } from 'node:util';
import { ConsoleLogger } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Broker } from 'nestjs-amqp-broker';
import { MemoryBroker } from 'nestjs-amqp-broker/testing';
import { AppModule, DASHBOARD_PASSWORD } from './app.module.js';
import { tour } from './tour.js';

const NEST_STARTUP = ['NestFactory', 'InstanceLoader', 'RoutesResolver', 'RouterExplorer', 'NestApplication'];

/** Short lines, without Nest's account of its own start. */
class ShopLogger extends ConsoleLogger {
  override log(message: unknown, ...rest: unknown[]): void {
    if (!NEST_STARTUP.includes(String(rest.at(-1)))) super.log(message, ...rest);
  }

  protected override formatMessage(
    ...[level, message, , , context]: Parameters<ConsoleLogger['formatMessage']>
  ) {
    return `   ${context}${this.stringifyMessage(message, level)}\n`;
  }
}

const { serve } = parseArgs({ options: { serve: { type: 'boolean' } } }).values;

console.log(
  process.env.AMQP_URL
    ? 'The shop runs on the broker at AMQP_URL.'
    : 'The shop runs on the in-memory broker, which stores nothing on disk. Set AMQP_URL to use RabbitMQ.',
);
// memory:// opens no socket, so the command line could not reach it.
const memory = serve && !process.env.AMQP_URL ? new MemoryBroker() : undefined;
if (memory) process.env.AMQP_URL = await memory.listen();

const app = await NestFactory.create(AppModule, {
  logger: new ShopLogger({ colors: process.stdout.isTTY === true }),
});
try {
  await app.listen(0, '127.0.0.1');
  const shopUrl = await app.getUrl();
  await tour(shopUrl, app.get(Broker));
  if (serve) {
    const stopped = new Promise((stop) => process.once('SIGINT', stop).once('SIGTERM', stop));
    console.log(`\nShop:   ${shopUrl}`);
    console.log(`Page:   ${shopUrl.replace('//', `//ops:${DASHBOARD_PASSWORD}@`)}/queues`);
    if (memory) console.log(`Broker: ${process.env.AMQP_URL}`);
    console.log('Serving until Ctrl+C. sample/README.md shows how to mend and replay the parked order.');
    await stopped;
  } else {
    console.log('\nDone. To keep the shop running: npm start -- --serve');
  }
} finally {
  await app.close();
  await memory?.close();
}
