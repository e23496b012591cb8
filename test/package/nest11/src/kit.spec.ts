import { Injectable, Module } from '@nestjs/common';
import { Test, type TestingModule } from '@nestjs/testing';
import { AmqpModule, Broker, Publish, Respond, Subscribe } from 'nestjs-amqp-broker';
import { AmqpTestKit } from 'nestjs-amqp-broker/testing';

@Injectable()
class Billing {
  @Subscribe('orders')
  @Publish('invoices')
  invoice(order: { id: number }) {
    if (order.id < 0) throw new Error('No such order');
    return { invoiceFor: order.id };
  }

  @Respond('quotes')
  quote(count: number) {
    return count * 3;
  }
}

@Module({
  imports: [AmqpModule.forRoot({ topology: { queues: [{ name: 'invoices' }] } })],
  providers: [Billing],
})
class AppModule {}

let amqp: AmqpTestKit;
let app: TestingModule;

beforeEach(async () => {
  amqp = new AmqpTestKit({ timeout: 30_000 });
  app = await amqp.attach(Test.createTestingModule({ imports: [AppModule] })).compile();
  await app.init();
});

afterEach(() => app.close());

it('delivers a message, and shows what was published', async () => {
  expect(await amqp.deliver('orders', { id: 7 })).toMatchObject({ status: 'ack' });
  expect(amqp.published('invoices').map(({ body }) => body)).toEqual([{ invoiceFor: 7 }]);
});

it('retries on the clock of the kit, and then parks', async () => {
  expect(await amqp.deliver('orders', { id: -1 })).toMatchObject({ status: 'retry', delay: 1000 });
  await amqp.advance(31_000);
  expect(amqp.parked('orders')).toMatchObject([
    { body: { id: -1 }, headers: { 'retry-attempt': 4, 'error-message': 'No such order' } },
  ]);
});

it('answers a request', async () => {
  expect(await app.get(Broker).request('quotes', 2)).toBe(6);
});
