import { Module, type OnApplicationShutdown, type OnModuleInit } from '@nestjs/common';
import { AmqpModule } from 'nestjs-amqp-broker';
import { pgDatabase } from 'nestjs-amqp-broker/database';
import { Pool } from 'pg';
import { Billing } from './billing.js';
import { Orders } from './orders.js';

@Module({
  providers: [{ provide: Pool, useFactory: () => new Pool({ connectionString: process.env.DATABASE_URL }) }],
  exports: [Pool],
})
class DatabaseModule implements OnModuleInit, OnApplicationShutdown {
  constructor(private readonly pool: Pool) {}

  async onModuleInit(): Promise<void> {
    await this.pool.query(
      'CREATE TABLE IF NOT EXISTS sample_orders (id text PRIMARY KEY, item text NOT NULL)',
    );
    await this.pool.query(
      'CREATE TABLE IF NOT EXISTS sample_invoices (id serial PRIMARY KEY, order_id text NOT NULL)',
    );
  }

  onApplicationShutdown(): Promise<void> {
    return this.pool.end();
  }
}

@Module({
  imports: [
    DatabaseModule,
    AmqpModule.forRootAsync({
      imports: [DatabaseModule],
      inject: [Pool],
      useFactory: (pool: Pool) => ({
        url: process.env.AMQP_URL || 'memory://',
        database: pgDatabase(pool, { outboxTable: 'sample_outbox', inboxTable: 'sample_inbox' }),
        topology: { queues: [{ name: 'sample.invoiced' }] },
      }),
    }),
  ],
  providers: [Orders, Billing],
})
export class AppModule {}
