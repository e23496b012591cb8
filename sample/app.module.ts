import { Module } from '@nestjs/common';
import { AmqpModule } from 'nestjs-amqp-broker';
import { Billing } from './billing.js';
import { Mailer } from './mailer.js';
import { PaymentGateway } from './payment-gateway.js';
import { PriceList } from './price-list.js';
import { Invoice, Order } from './schemas.js';
import { ShopController } from './shop.controller.js';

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
  ],
  controllers: [ShopController],
  providers: [Billing, Mailer, PaymentGateway, PriceList],
})
export class AppModule {}
