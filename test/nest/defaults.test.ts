import { expect, it } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { Publish, Respond, Subscribe } from 'nestjs-amqp-broker';
import { describeBrokers } from '../support/app.js';
import { until } from '../support/index.js';

describeBrokers('An app with no options', ({ boot, peer }) => {
  it('takes a message from a publish through a handler to its result', async () => {
    const witness = await peer();
    const [orders, invoices] = [witness.queueName(), await witness.declareQueue()];
    @Injectable()
    class Billing {
      @Subscribe(orders)
      @Publish(invoices)
      invoice(order) {
        return { invoiceFor: order.id };
      }
    }
    const { broker } = await boot({ appName: 'billing' }, { providers: [Billing] });

    const sent = await broker.publish(orders, { id: 7 }, { correlationId: 'checkout-1' });

    const [invoice] = await witness.take(invoices);
    expect(sent.body).toEqual({ id: 7 });
    expect(JSON.parse(invoice.content.toString())).toEqual({ invoiceFor: 7 });
    expect(invoice.properties).toMatchObject({
      appId: 'billing',
      contentType: 'application/json',
      correlationId: 'checkout-1',
      deliveryMode: 2,
    });
    await until(() => broker.subscription(orders).counts.acked === 1);
  });

  it('parks broken JSON at once, and handles the next message', async () => {
    const witness = await peer();
    const queue = witness.queueName();
    const seen: unknown[] = [];
    const { broker } = await boot();
    await broker.subscribe(queue, (body) => void seen.push(body));

    await witness.send(queue, '{"id":', { contentType: 'application/json' });
    await witness.send(queue, { id: 2 });

    const [parked] = await witness.take(`${queue}.error`);
    expect(parked.content.toString()).toBe('{"id":');
    expect(parked.properties.headers).toMatchObject({ 'error-name': 'DecodeError', 'retry-attempt': 1 });
    await until(() => seen.length > 0);
    expect(seen).toEqual([{ id: 2 }]);
  });

  it('rejects a publish that reaches no queue', async () => {
    const { broker } = await boot();
    await expect(broker.publish((await peer()).queueName(), {})).rejects.toMatchObject({
      code: 'UNROUTABLE',
      outcome: 'refused',
    });
  });

  it('answers a request, and tells the caller of a failure', async () => {
    const queue = (await peer()).queueName();
    @Injectable()
    class Calculator {
      @Respond(queue)
      async halve(number) {
        if (number % 2) throw new RangeError('It is odd');
        return number / 2;
      }
    }
    const { broker } = await boot({}, { providers: [Calculator] });

    expect(await broker.request(queue, 0)).toBe(0);
    await expect(broker.request(queue, 3)).rejects.toMatchObject({
      remoteName: 'RangeError',
      message: 'It is odd',
    });
  });
});
