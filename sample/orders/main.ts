import { randomUUID } from 'node:crypto';
import { NestFactory } from '@nestjs/core';
import { Broker } from 'nestjs-amqp-broker';
import { Pool } from 'pg';
import { filter, firstValueFrom } from 'rxjs';
import { AppModule } from './app.module.js';
import type { Invoice } from './billing.js';
import { Orders } from './orders.js';

if (!process.env.DATABASE_URL?.startsWith('postgres')) {
  console.error('Set DATABASE_URL to a PostgreSQL database, such as postgres://user:password@localhost/shop');
  process.exit(2);
}

const app = await NestFactory.createApplicationContext(AppModule, { logger: ['warn', 'error'] });
const [broker, orders, pool] = [app.get(Broker), app.get(Orders), app.get(Pool)];

const settledOn = (route: string) =>
  firstValueFrom(
    broker.events$.pipe(filter((event) => event.type === 'settled' && event.message.route === route)),
  );

async function invoicesOf(id: string): Promise<string> {
  const { rowCount } = await pool.query('SELECT 1 FROM sample_invoices WHERE order_id = $1', [id]);
  return `${rowCount} invoice(s)`;
}

try {
  await broker.subscribe<Invoice>('sample.invoiced', ({ number }) =>
    console.log(`Invoice ${number} is mailed.`),
  );
  const teapot = { id: randomUUID(), item: 'teapot' };
  const coffee = { id: randomUUID(), item: 'coffee' };

  await orders
    .place(teapot)
    .catch((error: Error) => console.log(`${error.message} The order is rolled back.`));

  const mailed = settledOn('sample.invoiced');
  await orders.place(coffee);
  await mailed;

  console.log('The message about the coffee comes a second time.');
  const skipped = settledOn('sample.placed');
  await broker.publish('sample.placed', coffee, { messageId: coffee.id });
  await skipped;

  console.log(`Teapot: ${await invoicesOf(teapot.id)}. Coffee: ${await invoicesOf(coffee.id)}.`);
} finally {
  await app.close();
}
