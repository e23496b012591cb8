import { useApps } from '../support/app.js';
import { inMemory, QUICK, range, scripted } from '../support/faults.js';
import { until } from '../support/index.js';
import { sorted } from '../support/stage.js';

export const PASS = 'pass';
/** More than a broker of ours may add to a wait. */
export const SLACK = 100;

/** The decoded bodies of the publishes that a scripted server has received. */
export const bodiesIn = (publishes) => publishes.map(({ body }) => JSON.parse(body));

/** Gives a suite apps on the two brokers that need no server. */
export function useGuardedApps() {
  const { boot, gate } = useApps();
  return {
    boot,
    gate,

    /** An app on an in-memory broker whose clock moves only with `memory.advance`. */
    async onMemory(options = {}, memoryOptions = {}) {
      const { memory, url } = await inMemory(memoryOptions);
      memory.freeze();
      const app = await boot({ ...QUICK, url, ...options });
      const bodiesOf = (queue) => memory.peek(queue).map(({ body }) => JSON.parse(`${body}`));
      return { ...app, memory, url, bodiesOf };
    },

    /** An app on a scripted server, which confirms no publish until `confirmAll`. */
    async onScript(options = {}, module = {}) {
      const server = await scripted({ 'basic.publish': () => {} });
      const app = await boot({ ...QUICK, url: server.url, shutdownTimeout: 100, ...options }, module);
      let trips = 0;
      return {
        ...app,
        server,
        confirmAll() {
          delete server.script['basic.publish'];
          for (const call of server.received('basic.publish'))
            if (!call.link.socket.destroyed) call.proceed();
        },
        /** Gives the app the time of several round trips to do what it should not. */
        roundTrips: () => app.broker.subscribe(`trip-${trips++}`, () => {}),
        subscribe: (handler, route = {}) => subscribeOnScript(server, app.broker, handler, route),
      };
    },
  };
}

async function subscribeOnScript(server, broker, handler, route) {
  const passing = (body, message) => ([body].flat()[0] === PASS ? undefined : handler(body, message));
  const subscription = await broker.subscribe('q', passing, route);
  const consume = server
    .received('basic.consume')
    .findLast(({ fields }) => !fields.arguments['x-stream-offset']);
  const deliver = (body, properties = {}, fields = {}) =>
    consume.link.deliver(consume, JSON.stringify(body), properties, fields);
  const passed = [];
  const settled = () =>
    server.calls
      .filter(({ link, channel }) => link === consume.link && channel === consume.channel)
      .filter(({ name }) => ['basic.ack', 'basic.nack', 'basic.reject'].includes(name))
      .flatMap(({ fields: { deliveryTag, multiple } }) =>
        multiple ? range(deliveryTag).map((index) => index + 1) : [deliveryTag],
      );
  return {
    subscription,
    consume,
    deliver,
    /** The tags that the app has settled. A message that passes goes through first, so no answer is still on its way. */
    async settledTags() {
      const tag = deliver(PASS);
      passed.push(tag);
      await until(() => settled().includes(tag), 'the ack of a message that passes');
      return sorted(new Set(settled())).filter((one) => !passed.includes(one));
    },
  };
}
