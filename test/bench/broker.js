// The private RabbitMQ, and the connection that fills and checks its queues between measurements.
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { existsSync, readFileSync, statfsSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import amqplib from 'amqplib';
import { startRabbit } from '../support/rabbit-node.js';
import { until } from '../support/wait.js';
import {
  APP_NAME,
  bodies,
  FAILING_EVERY,
  fromJson,
  NEST_PATTERN,
  publishOptions,
  queueOptions,
  RETRY_DELAY,
  toJson,
} from './wire.js';

const RAM_DISK = '/dev/shm';
const FILL_BATCH = 5000;
const UUID = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/;
/** No periodic work in the middle of a round. */
const STEADY = {
  collect_statistics_interval: 3_600_000,
  'log.file.level': 'warning',
};

function hasRamDisk() {
  if (!existsSync(RAM_DISK)) return false;
  const { bavail, bsize } = statfsSync(RAM_DISK);
  return bavail * bsize > 4 * 2 ** 30;
}

/** The microseconds that a process has run for, in steps of 10 ms; 0 where there is no /proc. */
function cpuTime(pid) {
  const file = `/proc/${pid}/stat`;
  if (!existsSync(file)) return 0;
  const fields = readFileSync(file, 'utf8').split(') ')[1].split(' ');
  return (Number(fields[11]) + Number(fields[12])) * 10_000;
}

const envelopeFor = (contender, data) =>
  contender === 'microservices' ? { pattern: NEST_PATTERN, data } : data;

/** Starts the broker. Its data stays in memory if it can, as the time of an fsync swings widely. */
export async function startBroker({ disk }) {
  if (!process.env.TEST_RABBITMQ_BIN) process.env.TEST_RABBITMQ ||= '4.3';
  const inMemory = !disk && hasRamDisk();
  if (inMemory) process.env.TMPDIR = RAM_DISK;
  const node = await startRabbit({ config: STEADY });
  const connection = await amqplib.connect(node.url, { noDelay: true });
  const channel = await connection.createConfirmChannel();
  const { version, platform } = connection.connection.serverProperties;

  function expectDepth(queue, expected) {
    const reached = async () => (await channel.checkQueue(queue)).messageCount === expected;
    return until(reached, `${queue} to hold ${expected} messages`);
  }

  return {
    url: node.url,
    description: `RabbitMQ ${version} (${platform}), its data ${inMemory ? 'on a RAM disk' : 'on disk'}`,
    declare: (queue, type) => channel.assertQueue(queue, queueOptions(type)),
    cpuTime: () => cpuTime(node.pid),

    async fill({ queue, contender, size, feature }, count) {
      const bodyOf = bodies(size);
      for (let index = 0; index < count; index++) {
        const options = { ...publishOptions(), deliveryMode: 1 };
        if (feature === 'correlationId') options.correlationId = randomUUID();
        channel.sendToQueue(queue, toJson(envelopeFor(contender, bodyOf(index))), options);
        if ((index + 1) % FILL_BATCH === 0) await channel.waitForConfirms();
      }
      await channel.waitForConfirms();
    },

    /** Checks the number of published messages, and the body and properties of the first; then drops them. */
    async checkPublished({ queue, contender, size }, count) {
      await expectDepth(queue, count);
      const { content, properties } = await channel.get(queue, { noAck: true });
      const { messageId, timestamp, headers = {}, deliveryMode, ...others } = properties;
      assert.deepEqual(fromJson(content), envelopeFor(contender, bodies(size)(0)));
      assert.match(messageId, UUID);
      assert.ok(Math.abs(timestamp - Date.now() / 1000) < 3600, `${queue}: the timestamp is ${timestamp}`);
      assert.equal(deliveryMode, 2, `${queue}: the delivery mode is ${deliveryMode}`);
      assert.deepEqual(
        Object.keys(headers).filter((name) => !name.startsWith('x-')),
        [],
      );
      assert.deepEqual(fromJson(toJson(others)), { contentType: 'application/json', appId: APP_NAME });
      await channel.purgeQueue(queue);
    },

    async checkRetried({ queue }, count) {
      const retryQueue = `${queue}.retry.${RETRY_DELAY}`;
      await expectDepth(retryQueue, Math.ceil(count / FAILING_EVERY));
      await channel.purgeQueue(retryQueue);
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
