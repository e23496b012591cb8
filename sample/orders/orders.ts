import { Injectable } from '@nestjs/common';
import { Broker } from 'nestjs-amqp-broker';
import { Pool } from 'pg';

export interface Order {
  id: string;
  item: string;
}

@Injectable()
export class Orders {
  constructor(
    private readonly pool: Pool,
    private readonly broker: Broker,
  ) {}

  /** The order and its message are saved together, or neither is. */
  async place(order: Order): Promise<void> {
    const tx = await this.pool.connect();
    try {
      await tx.query('BEGIN');
      await tx.query('INSERT INTO sample_orders (id, item) VALUES ($1, $2)', [order.id, order.item]);
      await this.broker.publish('sample.placed', order, { outbox: tx, messageId: order.id });
      if (order.item === 'teapot') throw new Error('Teapots are sold out.');
      await tx.query('COMMIT');
    } catch (error) {
      await tx.query('ROLLBACK');
      throw error;
    } finally {
      tx.release();
    }
  }
}
