import { handlerClass, startApp } from '../nest-app.js';
import { APP_NAME } from '../wire.js';

/** The previous release runs this file too, and names its own `library`. */
const load = ({ library = '../../../dist/esm/index.js' }) => import(library);

export async function start(options, providers = [], settings = {}) {
  const { AmqpModule, Broker } = await load(options);
  const app = await startApp({
    imports: [AmqpModule.forRoot({ url: options.url, appName: APP_NAME, logger: false, ...settings })],
    providers,
  });
  return { broker: app.get(Broker), close: () => app.close() };
}

export async function publisher(options) {
  const { broker, close } = await start(options);
  return { send: (body) => broker.publish(options.queue, body), close };
}

export async function consumer({ queue, prefetch, handle, ...options }) {
  const { Subscribe } = await load(options);
  return start(options, [handlerClass(Subscribe(queue, { prefetch }), handle)]);
}

export async function rpc({ queue, prefetch, handle, ...options }) {
  const { Respond } = await load(options);
  const { broker, close } = await start(options, [handlerClass(Respond(queue, { prefetch }), handle)]);
  return { send: (body) => broker.request(queue, body), close };
}

export async function parker(options) {
  const { PermanentError } = await load(options);
  async function handle(order) {
    await Promise.resolve();
    throw new PermanentError(`${order.id} is sold out`);
  }
  const { broker, close } = await consumer({ ...options, handle });
  return { parked: () => broker.subscription(options.queue).counts.parked, close };
}

export async function replayer(options) {
  const { broker, close } = await start(options);
  return { replay: () => broker.queue(options.queue).errors.replay(), close };
}

/** For the cases of ours alone: one app that subscribes to every queue, and publishes to each in turn. */
export async function relay({ queues, prefetch, handle, ...options }) {
  const { Subscribe } = await load(options);
  const handlers = queues.map((queue) => handlerClass(Subscribe(queue, { prefetch }), handle));
  const { broker, close } = await start(options, handlers);
  return { send: (body) => broker.publish(queues[body.id % queues.length], body), close };
}
