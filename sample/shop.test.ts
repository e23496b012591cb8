import { afterEach, beforeEach, describe, expect, it, jest } from '@jest/globals';
import { Logger, type INestApplication } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { AmqpTestKit } from 'nestjs-amqp-broker/testing';
import { AppModule } from './app.module.js';
import { PaymentGateway } from './payment-gateway.js';
import { PriceList } from './price-list.js';

const order = { id: 'a1', customer: 'ada@example.com', item: 'coffee', quantity: 2 };

describe('The shop', () => {
  let amqp: AmqpTestKit;
  let app: INestApplication;

  beforeEach(async () => {
    amqp = new AmqpTestKit({ timeout: 30_000 });
    const module = await amqp.attach(Test.createTestingModule({ imports: [AppModule] })).compile();
    app = await module.createNestApplication({ logger: false }).init();
  });
  afterEach(() => app.close());

  async function post(body: object): Promise<Response> {
    await app.listen(0, '127.0.0.1');
    const headers = { 'content-type': 'application/json' };
    return fetch(`${await app.getUrl()}/orders`, { method: 'POST', headers, body: JSON.stringify(body) });
  }

  it('takes an order over HTTP all the way to its invoice', async () => {
    const response = await post({ customer: 'ada@example.com', item: 'coffee', quantity: 2 });
    await amqp.idle();

    expect(response.status).toBe(202);
    expect(amqp.published('orderPlaced')).toMatchObject([{ body: (await response.json()) as object }]);
    expect(amqp.published('invoiceCreated')).toMatchObject([{ body: { cents: 2500 } }]);
  });

  it('refuses a bad order, and publishes nothing', async () => {
    const response = await post({ customer: 'nobody', item: 'coffee', quantity: 0 });

    expect(response.status).toBe(400);
    expect(amqp.published('orderPlaced')).toEqual([]);
  });

  it('mails an invoice', async () => {
    const log = jest.spyOn(Logger.prototype, 'log');

    await amqp.deliver('invoices', { orderId: 'a1', customer: 'ada@example.com', cents: 2500 });

    expect(log).toHaveBeenCalledWith('Order a1: invoice sent to ada@example.com');
  });

  it('bills a large order on the second attempt', async () => {
    const outcome = await amqp.deliver('orders', { ...order, item: 'grinder' });
    expect(outcome).toMatchObject({ status: 'retry', delay: 1000 });
    expect(amqp.published('invoiceCreated')).toEqual([]);

    await amqp.advance(1000);

    expect(amqp.published('invoiceCreated')).toMatchObject([{ body: { orderId: 'a1', cents: 29_800 } }]);
  });

  it('parks an order when payments stay down for the whole retry schedule', async () => {
    const charge = jest.spyOn(app.get(PaymentGateway), 'charge').mockRejectedValue(new Error('Down'));

    await amqp.deliver('orders', order);
    await amqp.advance(31_000);

    expect(charge).toHaveBeenCalledTimes(4);
    expect(amqp.parked('orders')).toMatchObject([{ body: order, error: { message: 'Down' } }]);
  });

  it('parks an order with no price at once, and bills it once there is one', async () => {
    await amqp.deliver('orders', { ...order, item: 'teapot' });
    const [parked] = amqp.parked('orders');
    expect(parked).toMatchObject({ attempt: 1, error: { message: 'There is no price for teapot' } });

    app.get(PriceList).set('teapot', 3000);

    expect(await amqp.deliver('orders', parked!.body)).toMatchObject({ status: 'ack' });
  });
});
