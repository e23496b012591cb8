import { handlerClass, startApp } from '../nest-app.js';
import { APP_NAME } from '../wire.js';
import { AmqpModule, Broker, Respond, Subscribe } from '../../../dist/esm/index.js';

export async function start(url, providers = [], options = {}) {
  const app = await startApp({
    imports: [AmqpModule.forRoot({ url, appName: APP_NAME, logger: false, ...options })],
    providers,
  });
  return { broker: app.get(Broker), close: () => app.close() };
}

export async function publisher({ url, queue }) {
  const { broker, close } = await start(url);
  return { send: (body) => broker.publish(queue, body), close };
}

export function consumer({ url, queue, prefetch, handle }) {
  return start(url, [handlerClass(Subscribe(queue, { prefetch }), handle)]);
}

export async function rpc({ url, queue, prefetch, handle }) {
  const { broker, close } = await start(url, [handlerClass(Respond(queue, { prefetch }), handle)]);
  return { send: (body) => broker.request(queue, body), close };
}

/** For the cases of ours alone: one app that subscribes to every queue, and publishes to each in turn. */
export async function relay({ url, queues, prefetch, handle }) {
  const handlers = queues.map((queue) => handlerClass(Subscribe(queue, { prefetch }), handle));
  const { broker, close } = await start(url, handlers);
  return { send: (body) => broker.publish(queues[body.id % queues.length], body), close };
}
