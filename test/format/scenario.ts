// The app that wrote each format-N.json. A test runs it again, so what it sends must stay as it is.
import { NestFactory } from '@nestjs/core';
import { AmqpModule, Broker, Field, PermanentError, type AmqpModuleOptions } from 'nestjs-amqp-broker';
import { until } from '../support/wait.js';
import { onChannel } from './snapshot.js';

export const QUEUES = ['orders', 'payments'];

/** Every wait outlasts a test. */
export const OPTIONS: AmqpModuleOptions = {
  appName: 'shop',
  topology: {
    exchanges: [{ name: 'shop', type: 'topic' }],
    queues: [
      { name: 'orders', type: 'classic', exchange: 'shop', routingKey: 'orders.*' },
      { name: 'payments', type: 'quorum', exchange: 'shop', routingKey: 'payments.*' },
    ],
  },
  defaults: { incoming: { retry: { attempts: 3, delay: 600_000, factor: 1 } } },
};
const DELAY = 2 ** 18 + 48;

/** Spaced as no serializer would, so that a body that was written anew shows. */
const TEXT = Buffer.from('{ "id" : 7,\n  "buyer" : "Zoë" }');
export const BODY = { id: 7, buyer: 'Zoë' };

/** `TEXT` under gzip. Written out, because the bytes differ between versions of zlib. */
const ZIPPED = Buffer.from(
  'H4sIAAAAAAAAAAEgAN//eyAiaWQiIDogNywKICAiYnV5ZXIiIDogIlpvw6siIH0UGHRoIAAAAA==',
  'base64',
);

export const HEADERS = {
  tenant: 'north',
  urgent: true,
  port: new Field('uint16', 5672),
  count: new Field('int64', 5),
  weight: new Field('double', 2),
  price: new Field('decimal', { scale: 2, unscaled: 1999 }),
  latin1: new Field('string', Buffer.from('Zoë', 'latin1')),
  huge: 2n ** 60n,
  placed: new Date('2026-01-02T03:04:05Z'),
  digest: Buffer.from([0, 255]),
  nested: { tags: ['gift', new Field('uint8', 200)], note: null },
};

export const PROPERTIES = {
  contentType: 'application/json',
  deliveryMode: 2,
  priority: 3,
  correlationId: 'checkout-1',
  timestamp: 1_767_323_045,
  appId: 'storefront',
};

/** With a stack that names no real machine. */
export function failure(Kind: new (message: string) => Error, message: string) {
  const error = new Kind(message);
  return Object.assign(error, { stack: `${error.name}: ${message}\n    at Shop.take (/app/shop.js:12:11)` });
}

function handle(_body, message) {
  if (message.type === 'waiting') throw failure(Error, 'The stock service is down');
  if (message.type === 'retried' && message.attempt === 1) return message.retry(10);
  throw failure(PermanentError, 'No such product');
}

/** Leaves messages in the retry and error queues of a classic and a quorum queue, and in a delay queue. */
export async function runScenario(url: string) {
  const app = await NestFactory.createApplicationContext(
    { module: class AppModule {}, imports: [AmqpModule.forRoot({ ...OPTIONS, url })] },
    { logger: false, abortOnError: false },
  );
  try {
    const broker = app.get<Broker>(Broker);
    let settled = 0;
    broker.events$.subscribe(({ type }) => type === 'settled' && settled++);
    await onChannel(url, async (channel) => {
      for (const queue of QUEUES) {
        await broker.subscribe(queue, handle);
        const send = async (type: string, runs: number, body: Buffer, more) => {
          const expected = settled + runs;
          const properties = {
            ...PROPERTIES,
            headers: HEADERS,
            type,
            messageId: `${queue}-${type}`,
            ...more,
          };
          await channel.publish('shop', `${queue}.created`, body, properties);
          await until(() => settled === expected, `${queue}-${type} to be settled`);
        };
        const unportable = { expiration: '3600000', userId: 'guest', headers: { ...HEADERS, CC: ['audit'] } };
        await send('waiting', 1, TEXT, unportable);
        await send('refused', 1, TEXT, unportable);
        await send('retried', 2, ZIPPED, { contentEncoding: 'gzip' });
      }
    });

    const delayed = { ...PROPERTIES, headers: HEADERS, type: 'delayed', delay: DELAY };
    await broker.publish('orders', BODY, { ...delayed, messageId: 'orders-delayed' });
    await broker.publish('payments.due', BODY, {
      ...delayed,
      messageId: 'payments-delayed',
      exchange: 'shop',
    });
  } finally {
    await app.close();
  }
}
