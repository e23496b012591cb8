// Serves the dashboard from the installed package, and prints what it answers.
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { AmqpModule, Broker } from 'nestjs-amqp-broker';
import { AmqpDashboardModule, basicAuth } from 'nestjs-amqp-broker/dashboard';

@Module({
  imports: [
    AmqpModule.forRoot({ url: 'memory://' }),
    AmqpDashboardModule.register({ path: 'queues', authorize: basicAuth('ops', 'secret') }),
  ],
})
class AppModule {}

async function main(): Promise<void> {
  const app = await NestFactory.create(AppModule, { logger: false, forceCloseConnections: true });
  await app.listen(0, '127.0.0.1');
  await app.get(Broker).subscribe('orders', () => undefined);
  const url = `${await app.getUrl()}/queues`;
  const headers = { authorization: `Basic ${btoa('ops:secret')}` };
  const html = await (await fetch(url, { headers })).text();
  const overview: unknown = await (await fetch(`${url}/api/overview`, { headers })).json();
  console.log(JSON.stringify({ html, overview }));
  await app.close();
}

void main();
