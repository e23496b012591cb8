// Publishes to a broker that is away until one publish is refused, and prints its code.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { NestFactory } from '@nestjs/core';
import { AmqpModule, Broker } from 'nestjs-amqp-broker';

const OPTIONS = {
  plain: () => ({}),
  delayed: () => ({ delay: 60_000 }),
  'with large headers': () => ({ headers: { note: Buffer.alloc(20_000, 'a').toString() } }),
  'held by a plug': () => ({}),
  'behind one that is held': () => ({}),
};
const never = new Promise<void>(() => {});
const behind = process.env.KIND === 'behind one that is held';
const hold = (message, next) => (behind && message.body.id > 0 ? next() : never);
const pipeThrough = behind || process.env.KIND === 'held by a plug' ? [hold] : [];
const padding = 'a'.repeat(behind ? 50_000 : 0);
const amqp = AmqpModule.forRoot({
  url: { transport: () => Promise.reject(new Error('Away')) },
  startup: 'background',
  logger: false,
  defaults: { outgoing: { timeout: 600_000, pipeThrough } },
});
const app = await NestFactory.createApplicationContext(
  { module: class Flood {}, imports: [amqp] },
  { logger: false },
);
const broker = app.get(Broker);

let refusal;
while (!refusal) {
  for (let id = 0; id < 1000; id++)
    broker
      .publish('events', { id, padding }, OPTIONS[process.env.KIND!]())
      .catch((error) => (refusal ??= error.code));
  await nextTurn();
}
process.stdout.write(`${refusal}\n`, () => process.exit(0));
