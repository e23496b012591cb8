// npm run screenshot [-- FOLDER]: runs a busy shop for two minutes, which fills the charts, and writes docs/dashboard.png.
// With a folder it writes every view of 60 queues there instead, in light, dark and at the size of a phone, after a shorter run.
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Injectable } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { AmqpModule, Broker, PermanentError, Subscribe } from 'nestjs-amqp-broker';
import { AmqpDashboardModule } from 'nestjs-amqp-broker/dashboard';
import { MemoryBroker } from 'nestjs-amqp-broker/testing';
import { launchChromium } from './chromium.js';

const folder = process.argv[2];
const ITEMS = ['coffee', 'grinder', 'kettle', 'filter'];

@Injectable()
class Billing {
  @Subscribe('billing.orders', {
    exchange: 'shop',
    routingKey: 'order.placed',
    retry: { attempts: 3, delay: 3000, factor: 2 },
  })
  invoice({ id, item, card }) {
    if (item === 'teapot') throw new PermanentError('There is no price for teapot');
    if (card === 'expired') throw new Error(`The payment of order ${id} was declined`);
    if (card === 'slow')
      throw new DOMException('The payment gateway did not answer in 5000 ms', 'TimeoutError');
  }
}

@Injectable()
class Warehouse {
  @Subscribe('stock.reservations', { exchange: 'shop', routingKey: 'order.*' })
  reserve() {}
}

@Injectable()
class Mailer {
  @Subscribe('mail.invoices', { exchange: 'shop', routingKey: 'invoice.created' })
  send() {
    return sleep(150);
  }
}

@Injectable()
class Search {
  @Subscribe('search.products', { exchange: 'catalog', routingKey: 'product.#' })
  index() {}
}

const exchanges = ['shop', 'catalog'].map((name) => ({ name, type: 'topic' }));
const outgoing = {
  placed: { exchange: 'shop', to: 'order.placed' },
  changed: { exchange: 'catalog', to: 'product.changed' },
};
const memory = new MemoryBroker();
const amqpUrl = await memory.listen();

async function startInstance() {
  const imports = [
    AmqpModule.forRoot({ url: amqpUrl, appName: 'shop', topology: { exchanges }, outgoing }),
    AmqpDashboardModule.register({ authorize: () => true, redact: ['password'], edit: true }),
  ];
  const providers = [Billing, Warehouse, Mailer, Search];
  const instance = await NestFactory.create({ module: class Shop {}, imports, providers }, { logger: false });
  await instance.listen(0, '127.0.0.1');
  for (let n = 0; n < (folder ? 56 : 0); n++) {
    const queue = `acme.production.eu-central.fulfilment.warehouse-${n}.reservations`;
    await instance.get(Broker).subscribe(queue, () => {}, { exchange: 'shop', routingKey: `stock.${n}` });
  }
  return instance;
}

const apps = [await startInstance(), await startInstance(), await startInstance()];
const [app] = apps;
const broker = app.get(Broker);

let orders = 48_000;
function order() {
  const id = ++orders;
  const card = id % 47 === 0 ? 'expired' : id % 131 === 0 ? 'slow' : 'valid';
  const customer = { name: 'Ada', email: 'ada@example.com' };
  return { id, item: id % 307 === 0 ? 'teapot' : ITEMS[id % 4], quantity: 1 + (id % 3), card, customer };
}

function trade() {
  const send = (exchange, to, period, most, body = () => ({})) => {
    const wave = 0.6 + 0.25 * Math.sin(Date.now() / period) + 0.15 * Math.sin(Date.now() / 2300);
    for (let left = most * wave; left > Math.random(); left--) {
      const headers = { traceparent: `00-${crypto.randomUUID().replaceAll('-', '')}-b7ad6b7169203331-01` };
      void broker.publish(to, body(), { exchange, to, headers });
    }
  };
  send('shop', 'order.placed', 9000, 5, order);
  send('shop', 'order.paid', 14_000, 4);
  send('shop', 'invoice.created', 6000, 3);
  send('catalog', 'product.changed', 4000, 1.5);
}

async function shootEveryView(browser, url, name, options) {
  const page = await browser.newPage(options);
  const shoot = (view, fullPage = false) =>
    page.screenshot({ path: join(folder, `${name}-${view}.png`), fullPage });
  await page.goto(url);
  await page.getByRole('rowheader').getByText('billing.orders').waitFor();
  await shoot('overview');
  await page.locator('.topology').scrollIntoViewIfNeeded();
  await shoot('topology');
  await page.getByRole('rowheader').getByText('billing.orders').click();
  await page.getByRole('checkbox').nth(2).check();
  await page.evaluate(() => scrollTo(0, 0));
  await shoot('queue', true);
  await page.locator('.messages .link').first().click();
  await shoot('message');
  await page.getByRole('dialog').getByRole('button', { name: 'Delete' }).click();
  await shoot('confirm');
}

const trading = setInterval(trade, 100);
await sleep(folder ? 20_000 : 105_000);
await broker.subscription('search.products').pause({ everywhere: true });
await sleep(folder ? 2000 : 15_000);
const browser = await launchChromium();
try {
  const url = `${await app.getUrl()}/amqp`;
  const viewport = { width: 1240, height: 875 };
  if (folder) {
    mkdirSync(folder, { recursive: true });
    await shootEveryView(browser, url, 'light', { viewport });
    await shootEveryView(browser, url, 'dark', { viewport, colorScheme: 'dark' });
    await shootEveryView(browser, url, 'phone', {
      viewport: { width: 390, height: 844 },
      isMobile: true,
      hasTouch: true,
    });
  } else {
    const page = await browser.newPage({ viewport, deviceScaleFactor: 1.5 });
    await page.goto(url);
    await page.getByRole('rowheader').getByText('billing.orders').waitFor();
    // The name of the machine is no one's business.
    await page.locator('.instance').evaluate((element) => (element.hidden = true));
    await page.screenshot({ path: join(import.meta.dirname, '../../docs/dashboard.png') });
  }
} finally {
  clearInterval(trading);
  await browser.close();
  await Promise.all(apps.map((instance) => instance.close()));
  await memory.close();
}
