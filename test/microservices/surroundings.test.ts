import { expect, it } from '@jest/globals';
import { EventPattern, MessagePattern } from '@nestjs/microservices';
import { AmqpModule, Broker } from 'nestjs-amqp-broker';
import { describeTransport } from './setup.js';

describeTransport('in its surroundings', (tools) => {
  it("passes on an event's correlation id, and not the one that ties a request to its reply", async () => {
    const [witness, queue] = [await tools.peer(), await tools.queue()];
    const [target, replyTo] = [await witness.declareQueue(), await witness.declareQueue()];
    const forwarder = () => async (data) => void (await app.get(Broker).publish(target, data));
    const methods = {
      event: [EventPattern('event'), forwarder()],
      ask: [MessagePattern('ask'), forwarder()],
    };
    const imports = [AmqpModule.forRoot({ url: await tools.url(), logger: false })];
    const options = { queue, urls: undefined, broker: () => app.get(Broker) };
    const app = await tools.createServer('ours', options, methods, { imports });
    await app.listen();

    await witness.send(queue, { pattern: 'event', data: 1 }, { correlationId: 'order-7' });
    const [first] = await witness.take(target);
    await witness.send(queue, { pattern: 'ask', data: 2, id: 'a' }, { correlationId: 'a', replyTo });
    const [second] = await witness.take(target);

    expect([first, second].map(({ properties }) => properties.correlationId)).toEqual(['order-7', undefined]);
  });

  it('finds its servers through an async function that answers by callback', async () => {
    const [url, queue] = [await tools.url(), await tools.queue()];
    const findServers = async (answer) => void setImmediate(answer, [url]);
    await tools.server('ours', { queue }, { echo: [MessagePattern('echo'), (data) => data] });
    const { send } = await tools.client('ours', { queue, socketOptions: { findServers } });
    expect(await send('echo', 1)).toEqual({ values: [1] });
  });
});
