// The manual's recipe for @nestjs-cls/transactional. It is a process of its own, because Jest cannot load that package.
import { ClsPluginTransactional, Transactional, TransactionHost } from '@nestjs-cls/transactional';
import { TransactionalAdapterTypeOrm } from '@nestjs-cls/transactional-adapter-typeorm';
import { Global, Injectable, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { AmqpModule, Broker, Subscribe } from 'nestjs-amqp-broker';
import { typeormDatabase } from 'nestjs-amqp-broker/database';
import { ClsModule } from 'nestjs-cls';
import { DataSource } from 'typeorm';
import { until } from '../support/wait.js';
import { typeorm } from './clients.js';

const client = await typeorm(process.env.DATABASE_URL!);

@Global()
@Module({ providers: [{ provide: DataSource, useValue: client.root }], exports: [DataSource] })
class SourceModule {}

@Injectable()
class Orders {
  constructor(
    private readonly host: TransactionHost<TransactionalAdapterTypeOrm>,
    private readonly broker: Broker,
  ) {}

  @Transactional()
  async place(name: string) {
    await this.broker.publish('placed', name);
    if (name === 'undone') throw new Error('rolled back');
  }

  @Subscribe('placed', { inbox: true, retry: { delay: 10 } })
  async bill(name: string, { attempt }) {
    await this.save(`${name}, attempt ${attempt}`);
    if (attempt === 1) throw new Error('fails once');
  }

  @Transactional()
  private save(name: string) {
    return client.run(this.host.tx, `INSERT INTO work (name) VALUES ('${name}')`);
  }
}

const adapter = new TransactionalAdapterTypeOrm({ dataSourceToken: DataSource });
const imports = [
  SourceModule,
  ClsModule.forRoot({ global: true, plugins: [new ClsPluginTransactional({ adapter })] }),
  AmqpModule.forRootAsync({
    inject: [DataSource, TransactionHost],
    useFactory: (source: DataSource, host: TransactionHost<TransactionalAdapterTypeOrm>) => ({
      url: 'memory://',
      database: typeormDatabase(source, {
        current: () => (host.isTransactionActive() ? host.tx : undefined),
        transaction: (work) => host.withTransaction(() => work(host.tx)),
      }),
      outgoing: { placed: { outbox: true } },
    }),
  }),
];
const app = await NestFactory.createApplicationContext(
  { module: class App {}, imports, providers: [Orders] },
  { logger: false },
);
const [broker, orders] = [app.get(Broker), app.get(Orders)];
await broker.publish('placed', 'outside').catch((error) => console.log(error.code));
await orders.place('undone').catch((error) => console.log(error.message));
await orders.place('a');
await until(() => broker.subscription('placed').counts.acked === 1);
await app.close();
await client.close();
