import { randomUUID } from 'node:crypto';
import { Module } from '@nestjs/common';
import { AmqpModule } from 'nestjs-amqp-broker';
import { AmqpDashboardModule, basicAuth } from 'nestjs-amqp-broker/dashboard';
import { Billing } from './billing.js';
import { Mailer } from './mailer.js';
import { PaymentGateway } from './payment-gateway.js';
import { PriceList } from './price-list.js';
import { Invoice, Order } from './schemas.js';
import { ShopController } from './shop.controller.js';

/** New for each start. A real app would take it from its secrets. */
export const DASHBOARD_PASSWORD = randomUUID();

@Module({
  imports: [
    AmqpModule.forRootAsync({
      useFactory: () => ({
        url: process.env.AMQP_URL || 'memory://',
        appName: 'shop',
        naming: (name) => `${process.env.SHOP_PREFIX ?? ''}${name}`,
        topology: { exchanges: [{ name: 'shop', type: 'topic' }] },
        incoming: {
          orders: { from: 'billing.orders', exchange: 'shop', routingKey: 'order.placed' },
          invoices: { from: 'mail.invoices', exchange: 'shop', routingKey: 'invoice.*' },
        },
        outgoing: {
          orderPlaced: { exchange: 'shop', to: 'order.placed', schema: Order },
          invoiceCreated: { exchange: 'shop', to: 'invoice.created', schema: Invoice },
        },
      }),
    }),
    AmqpDashboardModule.register({ path: 'queues', authorize: basicAuth('ops', DASHBOARD_PASSWORD) }),
  ],
  controllers: [ShopController],
  providers: [Billing, Mailer, PaymentGateway, PriceList],
})
export class AppModule {}
