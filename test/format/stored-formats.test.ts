import { readFileSync } from 'node:fs';
import { afterAll, afterEach, beforeAll, beforeEach, describe, expect, it } from '@jest/globals';
import { PermanentError, type Message } from 'nestjs-amqp-broker';
import { MemoryBroker } from 'nestjs-amqp-broker/testing';
import { useApps } from '../support/app.js';
import { describePrivateRabbit, startRabbit, until } from '../support/index.js';
import { BODY, failure, OPTIONS, QUEUES, runScenario } from './scenario.js';
import {
  declareSnapshot,
  deleteSnapshot,
  onChannel,
  putMessages,
  takeMessages,
  takeSnapshot,
  toJson,
} from './snapshot.js';

// Captured from RabbitMQ. If a test here fails, mend the code: brokers hold such messages, whatever this file says.
const FORMATS = [1, 2].map((format) => [
  format,
  JSON.parse(readFileSync(new URL(`format-${format}.json`, import.meta.url), 'utf8')),
]);
const [, NEWEST] = FORMATS.at(-1)!;
const LIFETIME = 'retry-expires-in';
const RETRY_DELAY = 600_000;

const ISO_TIME = /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z$/;
/** Ends the wait in a retry or delay queue early. The broker removes it when it passes the message on. */
const DUE_NOW = { expiration: '1' };

function withHeaders(message, headers) {
  const { properties } = message;
  return { ...message, properties: { ...properties, headers: { ...properties.headers, ...headers } } };
}

/** Allows any time of parking, and a few seconds' difference in what is left of an expiration. */
function atAnyTime(message) {
  const { 'error-time': parkedAt, [LIFETIME]: left } = message.properties.headers;
  return withHeaders(message, {
    ...(parkedAt && { 'error-time': expect.stringMatching(ISO_TIME) }),
    ...(left && { [LIFETIME]: expect.closeTo(left, -4) }),
  });
}

function afterAnotherRetry(message) {
  const left = message.properties.headers[LIFETIME];
  return withHeaders(message, { 'retry-attempt': 2, ...(left && { [LIFETIME]: left - RETRY_DELAY }) });
}

const origins = (messages: Message[]) =>
  messages.map((one) => `${one.messageId} in ${one.queue} from ${one.exchange}/${one.routingKey}`).sort();

function readsTheFixture(stored, url: () => string) {
  const { boot } = useApps(url);
  beforeEach(() => declareSnapshot(url(), stored));
  afterEach(() => deleteSnapshot(url(), stored));

  const storedAs = (messageId: string) =>
    stored.messages.find((one) => one.properties.messageId === messageId);
  const storedOf = (...types: string[]) =>
    QUEUES.flatMap((queue) => types.map((type) => storedAs(`${queue}-${type}`)));

  /** `message` has the body, the properties and the headers of the stored one, but for the headers that match `spent`. */
  function expectWhole(message: Message, spent?: RegExp) {
    const { properties, body } = storedAs(message.messageId!);
    const { headers, contentEncoding: _undone, ...others } = properties;
    const kept = Object.entries(headers).filter(([name]) => !spent?.test(name));
    expect(message.body).toEqual(BODY);
    expect(message.raw.toString('base64')).toBe(body);
    expect(message).toMatchObject(others);
    expect(toJson(message.headers)).toMatchObject(Object.fromEntries(kept));
  }

  /** Subscribes to both queues. `settled(count)` waits for that many deliveries to end, and resolves with them. */
  async function consume(handler = (_message: Message) => {}) {
    const { broker, events } = await boot(OPTIONS);
    for (const queue of QUEUES) await broker.subscribe(queue, (_body, message) => handler(message));
    const ended = () => events.filter(({ type }) => type === 'settled').map(({ message }) => message);
    const settled = (count: number): Promise<Message[]> => until(() => ended().length >= count).then(ended);
    return { broker, settled };
  }

  const take = (queue: string) => onChannel(url(), (channel) => takeMessages(channel, queue));

  it('consumes what waits in a retry queue as its second attempt', async () => {
    const { settled } = await consume();
    await putMessages(url(), storedOf('waiting'), DUE_NOW);

    const messages = await settled(2);
    expect(origins(messages)).toEqual([
      'orders-waiting in orders from shop/orders.created',
      'payments-waiting in payments from shop/payments.created',
    ]);
    for (const message of messages) {
      expectWhole(message);
      expect(message).toMatchObject({ attempt: 2, status: 'ack' });
    }
  });

  it('retries it again, and parks it when its attempts are spent', async () => {
    const { settled } = await consume(() => {
      throw failure(Error, 'Still down');
    });
    await putMessages(url(), storedOf('waiting'), DUE_NOW);
    await settled(2);

    const again = storedOf('waiting').map(afterAnotherRetry);
    for (const one of again) expect(await take(one.queue)).toEqual([atAnyTime(one)]);

    await putMessages(url(), again, DUE_NOW);
    await settled(4);
    for (const queue of QUEUES) {
      const parked = withHeaders(storedAs(`${queue}-waiting`), {
        'retry-attempt': 3,
        [LIFETIME]: undefined,
        'error-name': 'Error',
        'error-message': 'Still down',
        'error-stack': failure(Error, 'Still down').stack,
        'error-time': expect.stringMatching(ISO_TIME),
      });
      const place = { queue: `${queue}.error`, exchange: '', routingKey: `${queue}.error` };
      expect(await take(place.queue)).toEqual([{ ...parked, ...place }]);
    }
  });

  it('consumes what waits in a delay queue', async () => {
    const { settled } = await consume();
    await putMessages(url(), storedOf('delayed'), DUE_NOW);

    const messages = await settled(2);
    expect(origins(messages)).toEqual([
      'orders-delayed in orders from /orders',
      'payments-delayed in payments from shop/payments.due',
    ]);
    for (const message of messages) {
      expectWhole(message, /-delay-/);
      expect(message).toMatchObject({ attempt: 1, status: 'ack' });
    }
  });

  it('lists what is parked, and leaves it as it was', async () => {
    const { broker } = await boot(OPTIONS);
    await putMessages(url(), storedOf('refused', 'retried'));

    for (const queue of QUEUES) {
      const parked = await broker.queue(queue).errors.all();
      const origin = { exchange: 'shop', routingKey: `${queue}.created` };
      expect(parked).toMatchObject([
        { messageId: `${queue}-refused`, ...origin },
        { messageId: `${queue}-retried`, ...origin },
      ]);
      for (const message of parked) expectWhole(message);
      await until(async () => (await broker.queue(queue).errors.size()) === 2);
      expect(await take(`${queue}.error`)).toEqual(parked.map(({ messageId }) => storedAs(messageId)));
    }
  });

  it('replays what is parked with a fresh attempt count, and parks it the same way again', async () => {
    const { broker, settled } = await consume(() => {
      throw failure(PermanentError, 'No such product');
    });
    await putMessages(url(), storedOf('refused', 'retried'));

    for (const queue of QUEUES) expect(await broker.queue(queue).errors.replay()).toBe(2);

    const messages = await settled(4);
    expect(origins(messages)).toEqual([
      'orders-refused in orders from shop/orders.created',
      'orders-retried in orders from shop/orders.created',
      'payments-refused in payments from shop/payments.created',
      'payments-retried in payments from shop/payments.created',
    ]);
    for (const message of messages) {
      expectWhole(message, /^(error-|retry-attempt)/);
      expect(message.attempt).toBe(1);
    }
    const again = storedOf('refused', 'retried').map((one) => withHeaders(one, { 'retry-attempt': 1 }));
    expect([...(await take('orders.error')), ...(await take('payments.error'))]).toEqual(
      again.map(atAnyTime),
    );
  });
}

// The names are fixed, so it takes a node of its own.
describePrivateRabbit('Stored formats, on RabbitMQ', () => {
  let node;
  beforeAll(async () => void (node = await startRabbit()));
  afterAll(() => node?.close());

  it('the newest is still written with the same names, arguments, bindings, headers and bytes', async () => {
    await runScenario(node.url);
    const written = await takeSnapshot(node);
    await deleteSnapshot(node.url, written);

    expect(written).toEqual({ ...NEWEST, broker: written.broker, messages: NEWEST.messages.map(atAnyTime) });
  });

  describe.each(FORMATS)("with format %i, today's code", (_, stored) =>
    readsTheFixture(stored, () => node.url),
  );
});

describe.each(FORMATS)('Stored format %i, in memory as 4.3', (_, stored) => {
  const memory = new MemoryBroker({ version: '4.3' });
  let url;
  beforeAll(async () => void (url = await memory.listen()));
  afterAll(() => memory.close());

  readsTheFixture(stored, () => url);
});
