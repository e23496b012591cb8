// The private RabbitMQ, and the connection that fills and checks its queues between measurements.
import assert from 'node:assert/strict';
import { existsSync, readFileSync, statfsSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import amqplib from 'amqplib';
import { startRabbit } from '../support/rabbit-node.js';
import { APP_NAME, bodies, fromJson, NEST_PATTERN, publishOptions, toJson } from './wire.js';

const RAM_DISK = '/dev/shm';
const FILL_BATCH = 5000;
const UUID = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/;
/** No periodic work and no paging in the middle of a round. */
const STEADY = {
  collect_statistics_interval: 3_600_000,
  vm_memory_high_watermark_paging_ratio: 0.99,
  'log.file.level': 'warning',
};

function hasRamDisk() {
  if (!existsSync(RAM_DISK)) return false;
  const { bavail, bsize } = statfsSync(RAM_DISK);
  return bavail * bsize > 4 * 2 ** 30;
}

/** The clock ticks that a process has run for; constant where there is no /proc. */
function cpuTicks(pid) {
  const file = `/proc/${pid}/stat`;
  if (!existsSync(file)) return 0;
  const fields = readFileSync(file, 'utf8').split(') ')[1].split(' ');
  return Number(fields[11]) + Number(fields[12]);
}

const envelopeFor = (contender, data) =>
  contender === 'microservices' ? { pattern: NEST_PATTERN, data } : data;

/** Starts the broker. Its data stays in memory if it can, as the time of an fsync swings widely. */
export async function startBroker({ disk }) {
  const inMemory = !disk && hasRamDisk();
  if (inMemory) process.env.TMPDIR = RAM_DISK;
  const node = await startRabbit({ config: STEADY });
  const connection = await amqplib.connect(node.url, { noDelay: true });
  const channel = await connection.createConfirmChannel();
  const { version, platform } = connection.connection.serverProperties;

  async function expectDepth(queue, expected) {
    const { messageCount } = await channel.checkQueue(queue);
    assert.equal(messageCount, expected, `${queue} holds ${messageCount} messages instead of ${expected}`);
  }

  return {
    url: node.url,
    description: `RabbitMQ ${version} (${platform}), its data ${inMemory ? 'on a RAM disk' : 'on disk'}`,
    declare: (queue) => channel.assertQueue(queue, { durable: true }),

    async fill({ queue, contender, size }, count) {
      const bodyOf = bodies(size);
      for (let index = 0; index < count; index++) {
        channel.sendToQueue(queue, toJson(envelopeFor(contender, bodyOf(index))), publishOptions(false));
        if ((index + 1) % FILL_BATCH === 0) await channel.waitForConfirms();
      }
      await channel.waitForConfirms();
    },

    /** Checks the number of published messages, and the body and properties of the first; then drops them. */
    async checkPublished({ queue, contender, size, persistent }, count) {
      await expectDepth(queue, count);
      const { content, properties } = await channel.get(queue, { noAck: true });
      const { messageId, timestamp, headers = {}, deliveryMode = 1, ...others } = properties;
      assert.deepEqual(fromJson(content), envelopeFor(contender, bodies(size)(0)));
      assert.match(messageId, UUID);
      assert.ok(Math.abs(timestamp - Date.now() / 1000) < 3600, `${queue}: the timestamp is ${timestamp}`);
      assert.equal(deliveryMode, persistent ? 2 : 1, `${queue}: the delivery mode is ${deliveryMode}`);
      assert.deepEqual(headers, {});
      assert.deepEqual(fromJson(toJson(others)), { contentType: 'application/json', appId: APP_NAME });
      await channel.purgeQueue(queue);
    },

    /** Call it after the consumer has closed, when whatever it did not ack is back in the queue. */
    async checkEmptyAndDelete(queue) {
      await expectDepth(queue, 0);
      await channel.deleteQueue(queue);
    },

    /** Waits, for a second at most, until the broker has cleared up after the last step. */
    async settle() {
      for (let turn = 0, before; turn < 50 && before !== cpuTicks(node.pid); turn++) {
        before = cpuTicks(node.pid);
        await sleep(20);
      }
    },

    async close() {
      await connection.close().finally(() => node.close());
    },
  };
}
