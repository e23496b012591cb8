// The private RabbitMQ, and the connection that fills and checks its queues between measurements.
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import amqplib from 'amqplib';
import { errorQueueArguments } from '../../dist/esm/pipeline/stored-format.js';
import { startRabbit } from '../support/rabbit-node.js';
import { until } from '../support/wait.js';
import {
  APP_NAME,
  bodies,
  FAILING_EVERY,
  fromJson,
  NEST_PATTERN,
  parkedHeaders,
  publishOptions,
  queueOptions,
  RETRY_DELAY,
  toJson,
} from './wire.js';

const FILL_BATCH = 5000;
const UUID = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/;
/** No periodic work in the middle of a round. */
const STEADY = {
  collect_statistics_interval: 3_600_000,
  'log.file.level': 'warning',
};

/** The microseconds that a process has run for, in steps of 10 ms; 0 where there is no /proc. */
function cpuTime(pid) {
  const file = `/proc/${pid}/stat`;
  if (!existsSync(file)) return 0;
  const fields = readFileSync(file, 'utf8').split(') ')[1].split(' ');
  return (Number(fields[11]) + Number(fields[12])) * 10_000;
}

const envelopeFor = (contender, data) =>
  contender === 'microservices' ? { pattern: NEST_PATTERN, data } : data;

export async function startBroker() {
  if (!process.env.TEST_RABBITMQ_BIN) process.env.TEST_RABBITMQ ||= '4.3';
  const node = await startRabbit({ config: STEADY });
  const connection = await amqplib.connect(node.url, { noDelay: true });
  const channel = await connection.createConfirmChannel();
  const { version, platform } = connection.connection.serverProperties;

  function expectDepth(queue, expected) {
    const reached = async () => (await channel.checkQueue(queue)).messageCount === expected;
    return until(reached, `${queue} to hold ${expected} messages`);
  }

  async function fill(queue, { contender, size, feature }, count, headers) {
    const bodyOf = bodies(size);
    for (let index = 0; index < count; index++) {
      const options = { ...publishOptions(), headers };
      if (feature === 'correlationId') options.correlationId = randomUUID();
      channel.sendToQueue(queue, toJson(envelopeFor(contender, bodyOf(index))), options);
      if ((index + 1) % FILL_BATCH === 0) await channel.waitForConfirms();
    }
    await channel.waitForConfirms();
  }

  /** Checks the number of messages and the body of the first, drops them all, and resolves with the first's properties. */
  async function takeAll(queue, { contender, size }, count) {
    await expectDepth(queue, count);
    const { content, properties } = await channel.get(queue, { noAck: true });
    assert.deepEqual(fromJson(content), envelopeFor(contender, bodies(size)(0)));
    assert.equal(properties.deliveryMode, 2, `${queue}: the delivery mode is ${properties.deliveryMode}`);
    await channel.purgeQueue(queue);
    return properties;
  }

  async function checkPublished(options, count) {
    const { queue } = options;
    const properties = await takeAll(queue, options, count);
    const { messageId, timestamp, headers = {}, deliveryMode, ...others } = properties;
    assert.match(messageId, UUID);
    assert.ok(Math.abs(timestamp - Date.now() / 1000) < 3600, `${queue}: the timestamp is ${timestamp}`);
    assert.deepEqual(
      Object.keys(headers).filter((name) => !name.startsWith('x-')),
      [],
    );
    assert.deepEqual(fromJson(toJson(others)), { contentType: 'application/json', appId: APP_NAME });
  }

  async function checkRetried({ queue }, count) {
    const retryQueue = `${queue}.retry.${RETRY_DELAY}`;
    await expectDepth(retryQueue, Math.ceil(count / FAILING_EVERY));
    await channel.purgeQueue(retryQueue);
  }

  return {
    url: node.url,
    description: `RabbitMQ ${version} (${platform}), its data on disk`,
    declare: (queue, type) => channel.assertQueue(queue, queueOptions(type)),
    declareErrorQueue: (queue, type) =>
      channel.assertQueue(queue, { arguments: errorQueueArguments(type === 'quorum') }),
    cpuTime: () => cpuTime(node.pid),

    /** Makes the backlog that a workload starts from. */
    async prepare(options, count) {
      const { workload, queue } = options;
      if (workload === 'consume' || workload === 'park') await fill(queue, options, count);
      if (workload === 'replay') await fill(`${queue}.error`, options, count, parkedHeaders(queue));
    },

    /** Checks what a workload has left in the queues, and drops it. */
    async check(options, count) {
      const { workload, queue, feature } = options;
      if (feature === 'failures') await checkRetried(options, count);
      if (workload === 'publish') await checkPublished(options, count);
      if (workload === 'park') await takeAll(`${queue}.error`, options, count);
      if (workload === 'replay') await takeAll(queue, options, count);
    },

    /** Call it after the consumer has closed, when whatever it did not ack is back in the queue. */
    async checkEmptyAndDelete(queue) {
      await expectDepth(queue, 0);
      await channel.deleteQueue(queue);
    },

    /** Waits, for a second at most, until the broker has cleared up after the last step. */
    async settle() {
      for (let turn = 0, before; turn < 50 && before !== cpuTime(node.pid); turn++) {
        before = cpuTime(node.pid);
        await sleep(20);
      }
    },

    async close() {
      await connection.close().finally(() => node.close());
    },
  };
}
