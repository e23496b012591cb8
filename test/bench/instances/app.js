import { NestFactory } from '@nestjs/core';
import { AmqpModule, Broker } from 'nestjs-amqp-broker';

export async function startApp(options) {
  const imports = [AmqpModule.forRoot({ logger: false, ...options })];
  const app = await NestFactory.createApplicationContext(
    { module: class Bench {}, imports },
    { logger: false },
  );
  return { broker: app.get(Broker), close: () => app.close() };
}
