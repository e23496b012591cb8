import { AsyncLocalStorage } from 'node:async_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { deduplicate, PermanentError } from 'nestjs-amqp-broker';
import { seeded } from '../chaos/faults.js';
import { connectPeer, startProxy, until } from '../support/index.js';

const MESSAGES = 40;
/** Fewer than `maxDeliveries`, from which a message that each cut has interrupted counts as their cause. */
const MOST_CUTS = 3;
const ATTEMPTS = 50;
const DELAY = 48;
const SENDINGS = [{}, {}, {}, { delay: DELAY }, { expiration: 150 }];

/** The queue, the options, each message's behaviour and the disturbances, as the seed decides them. */
export function scenarioOf(seed) {
  const random = seeded(seed * 7919 + 1);
  const pick = (list) => list[Math.floor(random() * list.length)];
  const maybe = (value) => (random() < 0.4 ? value : undefined);
  const route = {
    batch: maybe({ size: pick([2, 5]), wait: 5 }),
    prefetch: pick([5, 20, 50]),
    concurrency: pick([1, 2, 5]),
    timeout: maybe(100),
    circuitBreaker: maybe({ failures: 2, cooldown: 5 }),
  };
  const behaviours = ['works', 'works', 'waits', 'waits', 'waits', 'blocks', 'fails once', 'is bad'];
  if (route.timeout) behaviours.push('hangs once');
  const steps = Array.from({ length: 24 }, () => pick(['pause', 'pause', 'deploy', 'deploy', 'cut']));
  const cuts = steps.flatMap((step, index) => (step === 'cut' ? [index] : []));
  for (const index of cuts.slice(MOST_CUTS)) steps[index] = 'pause';
  if (cuts.length > 1) steps[cuts[1]] = 'restart';
  const scenario = {
    queue: {
      type: pick(['classic', 'quorum', 'quorum']),
      singleActiveConsumer: maybe(true),
      ...maybe({ maxLength: 12, overflow: 'reject-publish' }),
      messageTtl: maybe(400),
    },
    sendings: Array.from({ length: MESSAGES }, () => pick(SENDINGS)),
    route,
    keys: maybe(3),
    deduplicates: maybe(true),
    messages: Array.from({ length: MESSAGES }, () => pick(behaviours)),
    steps: steps.map((step) => ({ step, after: Math.floor(random() * 8) })),
    inPlace: maybe(true),
  };
  if (!maybe(true)) return scenario;
  return {
    ...scenario,
    queue: { ...scenario.queue, singleActiveConsumer: true },
    route: { ...route, partitions: pick([1, 2]), rateLimit: maybe({ limit: 2000, shared: true }) },
    keys: 3,
  };
}

/** Plays a scenario, and resolves with all that went against the promise. Where the broker cannot `restart`, links are cut. */
export async function play(scenario, { boot, peer, url, restart }) {
  const witness = await peer();
  const queue = witness.queueName('model');
  const dead = await witness.declareQueue('dead');
  const naming = (name) => (name.startsWith('nest-delay') ? `${queue}.${name}` : name);
  witness.trackQueues(`${queue}.retry.5`, `${queue}.partition.0`, `${queue}.partition.1`);
  witness.trackDelays(naming, DELAY, `queue.${queue}`);
  const proxy = await startProxy(await url());
  const world = new World(scenario);
  const start = async () => {
    const deadLetters = { deadLetterExchange: '', deadLetterRoutingKey: dead };
    const topology = { queues: [{ name: queue, ...deadLetters, ...scenario.queue }] };
    const { app, broker } = await boot({
      url: proxy.url,
      naming,
      topology,
      backoff: [0, 10],
      shutdownTimeout: 10_000,
    });
    return { app, broker, subscription: await broker.subscribe(queue, world.handler, world.options()) };
  };
  const refused = new Set();
  const sendOne = (id) =>
    instance.broker.publish(queue, id, { messageId: String(id), ...scenario.sendings[id] }).catch((error) => {
      if (error.code !== 'PUBLISH_NACKED' || !scenario.queue.maxLength) throw error;
      refused.add(id);
    });
  const send = (from, to) =>
    Promise.all(Array.from({ length: to - from }, (_, index) => sendOne(from + index)));

  let instance = await start();
  try {
    await send(0, MESSAGES / 2);
    for (const [index, { step, after }] of scenario.steps.entries()) {
      if (index === 4) await send(MESSAGES / 2, MESSAGES);
      // These waits decide where a disturbance lands. No check depends on them.
      await sleep(after);
      if (step === 'restart' && restart) restart();
      else if (step === 'cut' || step === 'restart') proxy.cut();
      if (step === 'pause') {
        const everywhere = scenario.route.partitions !== undefined && after % 2 === 1;
        await instance.subscription.pause({ everywhere });
        await sleep(after);
        await instance.subscription.resume({ everywhere });
      }
      if (step === 'deploy') {
        await instance.app.close();
        instance = await start();
      }
    }
    await account(scenario, world, { url: await url(), queue, dead, refused });
    return world.violations;
  } finally {
    await instance.app.close();
    await proxy.close();
  }
}

/** Waits until each message is done, parked or dead-lettered, and checks that it had a reason to end so. */
async function account(scenario, { done, violations }, { url, queue, dead, refused }) {
  // A restart has ended the first witness.
  const witness = await connectPeer(url);
  const [parked, buried] = [new Map(), new Map()];
  const missing = () =>
    [...scenario.messages.keys()].filter((id) => ![done, parked, buried, refused].some((ids) => ids.has(id)));
  const collect = async () => {
    for (const { content, properties } of await witness.drain(`${queue}.error`).catch(() => []))
      parked.set(Number(content), properties.headers['error-message']);
    for (const { content, properties } of await witness.drain(dead))
      buried.set(Number(content), properties.headers['x-death'][0].reason);
    return missing().length === 0;
  };
  await until(collect).catch(() => violations.push(`lost or stalled: ${missing()}`));
  await witness.close();

  const expires = (id) => scenario.sendings[id].expiration !== undefined;
  for (const [id, cause] of parked) {
    const foundNoRoom = scenario.queue.maxLength && cause.includes('could not be renewed');
    if (scenario.messages[id] !== 'is bad' && !expires(id) && !foundNoRoom)
      violations.push(`${id} was parked: ${cause}`);
  }
  for (const [id, reason] of buried) {
    const outstayed = reason === 'expired' && scenario.queue.messageTtl;
    if (!outstayed && (!expires(id) || reason === 'delivery_limit'))
      violations.push(`${id} was dead-lettered: ${reason}`);
  }
}

/** What outlives a deploy: the work that is done, and the store of keys. It checks each call as it happens. */
class World {
  done = new Set();
  violations = [];
  #tried = new Set();
  #recorded = new Set();
  #running = new Map();
  #storage = new AsyncLocalStorage();

  constructor(scenario) {
    this.scenario = scenario;
  }

  options() {
    const { route, keys, deduplicates, inPlace } = this.scenario;
    const store = {
      has: (key) => this.#recorded.has(key),
      add: (key) => {
        const id = Number(JSON.parse(key)[1]);
        if (!this.done.has(id))
          this.violations.push(`the key of ${id} was recorded before its work was done`);
        this.#recorded.add(key);
      },
    };
    return {
      ...route,
      orderBy: keys && (({ body }) => body % keys),
      pipeThrough: deduplicates && [deduplicate({ store })],
      retry: { attempts: ATTEMPTS, delay: 5, factor: 1, inPlace },
    };
  }

  handler = async (_, given) => {
    const messages = [given].flat();
    const call = {};
    if (this.#storage.getStore()) this.violations.push(`${messages[0].body} ran in another's context`);
    this.#storage.enterWith(call);
    this.#checkOverlap(messages);
    this.#checkPredecessors(messages);
    this.#running.set(call, messages);
    try {
      const sound = [];
      for (const message of messages) if (await this.#work(message)) sound.push(message);
      if (this.#storage.getStore() !== call) this.violations.push(`${messages[0].body} lost its context`);
      for (const { body, signal } of sound) if (!signal.aborted) this.done.add(body);
    } finally {
      this.#running.delete(call);
    }
  };

  #checkOverlap(messages) {
    const { keys, route } = this.scenario;
    const others = [...this.#running.values()].filter(([{ signal }]) => !signal.aborted);
    if (others.length >= route.concurrency)
      this.violations.push(`more than ${route.concurrency} calls at once`);
    const busyKeys = [...others.flat(), ...messages].map(({ body }) => body % keys);
    if (keys && new Set(busyKeys).size < busyKeys.length) this.violations.push('one key ran twice at once');
  }

  /** In a partition, a message starts for the first time only when each one of its key that has started has ended. */
  #checkPredecessors(messages) {
    const { keys, route, sendings, messages: behaviours } = this.scenario;
    if (!route.partitions) return;
    const isOpen = (id) => !this.done.has(id) && behaviours[id] !== 'is bad' && !sendings[id].expiration;
    for (const { body } of messages.filter(({ body }) => !this.#tried.has(body))) {
      const open = [...this.#tried].find((id) => id % keys === body % keys && isOpen(id));
      if (open !== undefined) this.violations.push(`${body} started before ${open} had ended`);
    }
  }

  async #work(message) {
    const behaviour = this.scenario.messages[message.body];
    const first = !this.#tried.has(message.body);
    this.#tried.add(message.body);
    if (behaviour === 'waits') await sleep(12);
    if (behaviour === 'blocks') Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 8);
    if (behaviour === 'fails once' && first) throw new Error('Once');
    if (behaviour === 'hangs once' && first) await new Promise(() => {});
    if (behaviour === 'is bad') message.park(new PermanentError('Bad'));
    return behaviour !== 'is bad';
  }
}
