import { Injectable } from '@nestjs/common';
import { Publish, Subscribe, Tx } from 'nestjs-amqp-broker';
import type { PoolClient } from 'pg';
import type { Order } from './orders.js';

export interface Invoice {
  number: number;
  orderId: string;
}

@Injectable()
export class Billing {
  /** The message's id, the invoice and the message about it commit together. */
  @Subscribe('sample.placed', { inbox: true })
  @Publish('sample.invoiced')
  async invoice(order: Order, @Tx() tx: PoolClient): Promise<Invoice> {
    const { rows } = await tx.query('INSERT INTO sample_invoices (order_id) VALUES ($1) RETURNING id', [
      order.id,
    ]);
    return { number: rows[0].id, orderId: order.id };
  }
}
