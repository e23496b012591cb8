import { createRequire } from 'node:module';
import * as imported from 'nestjs-amqp-broker/client';

const required = createRequire(import.meta.url)('nestjs-amqp-broker/client');

for (const [how, { connect }] of Object.entries({ import: imported, require: required })) {
  const connection = await connect(process.env.AMQP_URL);
  const channel = await connection.openChannel({ confirm: true });
  await channel.declareQueue('greetings');
  await channel.publish('', 'greetings', 'hello', { mandatory: true });
  const delivery = await new Promise((resolve, reject) =>
    channel.consume('greetings', resolve).catch(reject),
  );
  channel.ack(delivery.deliveryTag);
  console.log(`${how}: ${delivery.body}`);
  await connection.close();
}
