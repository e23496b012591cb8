// The publisher or one consumer of the chaos run with partitions. The end of its input ends it.
import { once } from 'node:events';
import { openSync, writeSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Injectable } from '@nestjs/common';
import { Subscribe } from 'nestjs-amqp-broker';
import { startWorkerApp } from '../worker-app.js';
import { ATTEMPTS, failsAlways, failsOnce, KEYS, PARTITIONS, QUEUE } from './workload.js';

const { name, role, journal, inPlace } = JSON.parse(process.env.CHAOS!);
const file = openSync(journal, 'a');
const note = (kind, fields) => writeSync(file, `${JSON.stringify({ kind, at: Date.now(), ...fields })}\n`);

@Injectable()
class Books {
  @Subscribe(QUEUE, {
    orderBy: ({ body }) => body.key,
    partitions: PARTITIONS,
    retry: { attempts: ATTEMPTS, delay: inPlace ? 20 : 500, factor: 1, inPlace },
  })
  async book(entry, { attempt }) {
    note('started', entry);
    await sleep(entry.n % 30);
    const fails = failsAlways(entry) || (failsOnce(entry) && attempt === 1);
    if (!fails || attempt === ATTEMPTS) note('ended', entry);
    if (fails) throw new Error(`Entry ${entry.key}/${entry.n} fails`);
  }
}

const { app, broker } = await startWorkerApp(Books, {
  topology: { queues: [{ name: QUEUE, type: 'quorum' }] },
});

let last;
const watch = setInterval(() => {
  const health = broker.health();
  const partitions = role === 'consumer' ? broker.subscription(QUEUE).partitions : [];
  const now = JSON.stringify({ health, partitions });
  if (now === last) return;
  last = now;
  note('health', { name, status: health.status, partitions });
  // Shown when a recovery does not come.
  console.log(name, now);
}, 20);

let ending = false;

/** A key's next message is sent when the one before is confirmed, so the order on the broker is known. */
async function publishKey(key) {
  for (let n = 0; !ending; await sleep(200)) {
    const isConfirmed = await broker.publish(QUEUE, { key, n }).then(
      () => true,
      () => false,
    );
    if (isConfirmed) note('confirmed', { key, n: n++ });
  }
}

const publishing = Array.from({ length: role === 'publisher' ? KEYS : 0 }, (_, key) => publishKey(key));
await once(process.stdin.resume(), 'end');
ending = true;
await Promise.all(publishing);
clearInterval(watch);
await app.close();
