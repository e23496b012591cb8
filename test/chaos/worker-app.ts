import { NestFactory } from '@nestjs/core';
import { AmqpModule, Broker } from 'nestjs-amqp-broker';

/** Starts the app of a chaos run's process. Only a consumer runs `Handlers`. */
export async function startWorkerApp(Handlers, options) {
  const { name, role, urls, prefix } = JSON.parse(process.env.CHAOS!);
  const error = (line) => line.includes(' is parked in ') || console.log(name, line);
  const amqp = AmqpModule.forRoot({
    url: urls,
    appName: name,
    logger: { log() {}, warn() {}, error },
    startup: 'background',
    consume: role === 'consumer',
    naming: (queue) => `${prefix}.${queue}`,
    ...options,
  });
  const app = await NestFactory.createApplicationContext(
    { module: class Worker {}, imports: [amqp], providers: [Handlers] },
    { logger: ['error'] },
  );
  return { app, broker: app.get(Broker) };
}
