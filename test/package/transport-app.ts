// The transport as users install it. Prints the reply to a request, and the error of a parked event.
import { Controller, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ClientProxyFactory, EventPattern, MessagePattern } from '@nestjs/microservices';
import { AmqpModule, Broker, PermanentError } from 'nestjs-amqp-broker';
import { AmqpClient, AmqpServer } from 'nestjs-amqp-broker/microservices';
import { filter, firstValueFrom } from 'rxjs';

@Controller()
class Billing {
  @MessagePattern('double')
  double(n: number) {
    return 2 * n;
  }

  @EventPattern('paid')
  paid(_order: number) {
    throw new PermanentError('No such order');
  }
}

@Module({ imports: [AmqpModule.forRoot()], controllers: [Billing] })
class AppModule {}

async function main() {
  const app = await NestFactory.create(AppModule, { logger: false });
  const options = { broker: app.get(Broker), queue: 'billing' };
  app.connectMicroservice({ strategy: new AmqpServer(options) });
  await app.startAllMicroservices();
  const client = ClientProxyFactory.create({ customClass: AmqpClient, options });
  const parked = firstValueFrom(options.broker.events$.pipe(filter((event) => event.type === 'parked')));
  client.emit('paid', 1);
  const event = await parked;
  console.log(await firstValueFrom(client.send('double', 21)), 'error' in event && String(event.error));
  await app.close();
}

void main();
