// Uses the kit with no test runner, and has to end by itself.
import { Test } from '@nestjs/testing';
import { AmqpTestKit } from 'nestjs-amqp-broker/testing';
import { AppModule } from '../../sample/app.module.js';

const amqp = new AmqpTestKit({ timeout: 60_000 });
const app = await amqp.attach(Test.createTestingModule({ imports: [AppModule] })).compile();
await app.init();
// The retry is left waiting.
const { status } = await amqp.deliver('orders', {
  id: 'a',
  customer: 'a@example.com',
  item: 'grinder',
  quantity: 1,
});
await app.close();
const open = process.getActiveResourcesInfo().filter((kind) => /Timeout|TCP/.test(kind));
console.log(JSON.stringify({ status, open }));
