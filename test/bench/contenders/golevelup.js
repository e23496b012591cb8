import { handlerClass, startApp } from '../nest-app.js';
import { publishOptions, queueOptions, requestOptions, RPC_TIMEOUT } from '../wire.js';

// CommonJS that requires Nest, an ES module: Nest has to finish loading first.
const { AmqpConnection, RabbitMQModule, RabbitRPC, RabbitSubscribe } =
  await import('@golevelup/nestjs-rabbitmq');

async function start({ url, prefetch }, providers = []) {
  const rabbit = RabbitMQModule.forRoot({
    uri: url,
    prefetchCount: prefetch,
    connectionManagerOptions: { connectionOptions: { noDelay: true } },
  });
  const app = await startApp({ imports: [rabbit], providers });
  return { connection: app.get(AmqpConnection), close: () => app.close() };
}

export async function publisher({ queue, ...options }) {
  const { connection, close } = await start(options);
  return { send: (body) => connection.publish('', queue, body, publishOptions()), close };
}

export function consumer({ queue, handle, ...options }) {
  return start(options, [
    handlerClass(RabbitSubscribe({ queue, queueOptions: queueOptions(options.queueType) }), handle),
  ]);
}

export async function rpc({ queue, handle, ...options }) {
  const responder = handlerClass(RabbitRPC({ queue, routingKey: queue }), handle);
  const { connection, close } = await start(options, [responder]);
  function send(payload) {
    const properties = requestOptions();
    return connection.request({
      exchange: '',
      routingKey: queue,
      payload,
      timeout: RPC_TIMEOUT,
      expiration: properties.expiration,
      publishOptions: properties,
    });
  }
  return { send, close };
}
