import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import * as main from 'nestjs-amqp-broker';
import * as client from 'nestjs-amqp-broker/client';
import * as testing from 'nestjs-amqp-broker/testing';
import { filter, firstValueFrom } from 'rxjs';
import { Jobs, JobsModule, required } from './library.cjs';

@Module({ imports: [main.AmqpModule.forRoot({ url: 'memory://' }), JobsModule] })
class AppModule {}

function differences(imported: object, other: object): string[] {
  return Object.keys(imported).filter((name) => Reflect.get(imported, name) !== Reflect.get(other, name));
}

async function run(): Promise<void> {
  const different = [
    ...differences(main, required.main),
    ...differences(client, required.client),
    ...differences(testing, required.testing),
  ];
  console.log(`different exports: ${different.join(', ') || 'none'}`);

  const app = await NestFactory.createApplicationContext(AppModule, { logger: false });
  const jobs = app.get(Jobs);
  // This compiles only if the library's Broker is the same type.
  const broker: main.Broker = jobs.broker;
  const parked = firstValueFrom(broker.events$.pipe(filter(({ type }) => type === 'parked')));
  await broker.publish('jobs', {});
  await parked;
  console.log(`parked after ${jobs.runs} run`);
  await app.close();
}

void run();
