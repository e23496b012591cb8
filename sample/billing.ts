import { Injectable, Logger } from '@nestjs/common';
import { PermanentError, Publish, Subscribe } from 'nestjs-amqp-broker';
import { PaymentGateway } from './payment-gateway.js';
import { PriceList } from './price-list.js';
import { Order, type Invoice } from './schemas.js';

@Injectable()
export class Billing {
  private readonly logger = new Logger('Billing');

  constructor(
    private readonly prices: PriceList,
    private readonly payments: PaymentGateway,
  ) {}

  /** The order is acked only when the broker has its invoice. */
  @Subscribe('orders', { schema: Order })
  @Publish('invoiceCreated')
  async invoice({ id, customer, item, quantity }: Order): Promise<Invoice> {
    const price = this.prices.get(item);
    // Waiting will not mend this, so the order is parked at once. Any other error is retried.
    if (price === undefined) throw new PermanentError(`There is no price for ${item}`);
    const cents = price * quantity;
    await this.payments.charge(id, cents);
    this.logger.log(`Order ${id}: charged ${(cents / 100).toFixed(2)} EUR`);
    return { orderId: id, customer, cents };
  }
}
