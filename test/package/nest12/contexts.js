// Node 24 keeps async context in another way than Node 20. Prints how many deliveries began in someone else's.
import { AsyncLocalStorage } from 'node:async_hooks';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { NestFactory } from '@nestjs/core';
import { AmqpModule, Broker } from 'nestjs-amqp-broker';

const ROUTES = {
  plain: {},
  serial: { concurrency: 1 },
  keyed: { orderBy: () => 1 },
  batched: { batch: { size: 2, wait: 5 } },
};
const storage = new AsyncLocalStorage();
const stores = [];

async function handle(body) {
  stores.push(...[body].flat().map(() => storage.getStore()));
  storage.enterWith('handler');
  await nextTurn();
}

await storage.run('app', async () => {
  const imports = [AmqpModule.forRoot({ url: 'memory://', logger: false })];
  const app = await NestFactory.createApplicationContext(
    { module: class App {}, imports },
    { logger: false },
  );
  const broker = app.get(Broker);
  for (const [queue, options] of Object.entries(ROUTES)) {
    await broker.subscribe(queue, handle, options);
    await Promise.all([1, 2, 3, 4, 5].map((n) => broker.publish(queue, n)));
  }
  while (stores.length < 20) await nextTurn();
  await app.close();
});
console.log(`${stores.filter(Boolean).length} of ${stores.length}`);
