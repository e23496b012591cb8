import { expect } from '@jest/globals';
import { rabbitAtLeast, uniqueName, until } from '../support/index.js';
import { rawClient } from './raw-client.js';
import { loginOf } from './targets.js';

export const QUORUM = { 'x-queue-type': 'quorum' };
export const deadLetterTo = (queue) => ({ 'x-dead-letter-exchange': '', 'x-dead-letter-routing-key': queue });

/** The bodies of deliveries as one word, with a star after each that is redelivered. */
export const spell = (deliveries) =>
  deliveries.map(({ body, redelivered }) => `${body}${redelivered ? '*' : ''}`).join('');

/** Runs a scenario with a confirm channel and some helpers, and deletes what it named. */
export async function onStage(driver, target, scenario) {
  const connections = [];
  const names = [];
  const connect = async () => {
    connections.push(await driver(target));
    return connections.at(-1);
  };
  const connection = await connect();
  const channel = await connection.openChannel({ confirm: true });
  const name = () => names[names.push(uniqueName('conformance')) - 1];
  const info = (queue) => channel.declareQueue(queue, { passive: true });
  const holds = (queue, count) =>
    until(async () => (await info(queue)).messageCount === count, `${count} ready messages`);
  const take = (queue, from = channel) => until(() => from.get(queue), 'a message');

  const stage = {
    ...loginOf(target.url),
    /** Whether the broker reports this release or a later one. */
    atLeast: (release) => rabbitAtLeast(release, connection.version),
    connect,
    async connectRaw(clientProperties) {
      const client = await rawClient(target, {}, clientProperties);
      connections.push({ close: () => client.stream.destroy() });
      return client;
    },
    connection,
    channel,
    name,
    info,
    holds,
    take,
    queue: async (args, options) =>
      (await channel.declareQueue(name(), { arguments: args, ...options })).queue,
    async exchange(type, options) {
      const exchange = name();
      await channel.declareExchange(exchange, type, options);
      return exchange;
    },
    /** Publishes each letter as a message. */
    async send(queue, letters, options) {
      for (const letter of letters) await channel.publish('', queue, letter, options);
    },
    /** Empties a queue, after waiting for it to hold `count` messages if that is given. */
    async drain(queue, count) {
      if (count !== undefined) await holds(queue, count);
      const deliveries = [];
      for (let next; (next = await channel.get(queue, { noAck: true }));) deliveries.push(next);
      return spell(deliveries);
    },
    async consume(queue, options, from = channel) {
      const deliveries = [];
      const tag = await from.consume(queue, (delivery) => deliveries.push(delivery), options);
      const got = async (count) => {
        await until(
          () => deliveries.length >= count,
          () => `${count} deliveries, and got "${spell(deliveries)}"`,
        );
        return spell(deliveries);
      };
      return { tag, deliveries, got };
    },
    /** Waits until a passive declaration is refused. */
    gone: (kind, resource) =>
      until(async () => {
        const probe = await connection.openChannel();
        const declared =
          kind === 'queue'
            ? probe.declareQueue(resource, { passive: true })
            : probe.declareExchange(resource, 'direct', { passive: true });
        return declared.then(
          () => probe.close().then(() => false),
          async () => (await probe.refusal).startsWith('404'),
        );
      }, `the ${kind} to go`),
    /** What the broker closes the channel or connection with when `act` runs on a connection of its own. */
    async refusal(act) {
      const own = await (await connect()).openChannel();
      const outcome = await Promise.resolve(act(own))
        .then(() => own.declareExchange('amq.direct', 'direct', { passive: true }))
        .then(
          () => 'accepted',
          () => own.refusal,
        );
      return outcome;
    },
  };
  try {
    expect.hasAssertions();
    await scenario(stage);
  } finally {
    await Promise.all(connections.map((each) => each.close()));
    const janitor = await driver(target);
    const broom = await janitor.openChannel();
    for (const each of names) await Promise.all([broom.deleteQueue(each), broom.deleteExchange(each)]);
    await janitor.close();
  }
}
