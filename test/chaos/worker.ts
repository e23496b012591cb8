// One publishing or consuming process of the chaos run. It writes what it sees to the journal as it happens.
import { openSync, writeSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { Injectable } from '@nestjs/common';
import { Subscribe } from 'nestjs-amqp-broker';
import { startWorkerApp } from './worker-app.js';
import { DEAD_LETTERS, delayOf, expirationOf, failsAlways, failsOnce, QUEUE } from './workload.js';

const { name, journal, earlyAck, maxLength } = JSON.parse(process.env.CHAOS!);
const file = openSync(journal, 'a');
const note = (...fields) => writeSync(file, `${fields.join(' ')}\n`);

@Injectable()
class Work {
  @Subscribe(QUEUE, { prefetch: 100, retry: { delay: 100, factor: 2 } })
  async handle({ id, sentAt }, { attempt }) {
    if (failsAlways(id) || (failsOnce(id) && attempt === 1)) throw new Error(`Message ${id} fails`);
    const done = sleep(earlyAck ? 500 : id % 40).then(() => note('handled', id, Date.now() - sentAt));
    // Returning before the work is done is what an early ack amounts to.
    if (!earlyAck) await done;
  }
}

const { app, broker } = await startWorkerApp(Work, {
  // At the default of a minute, a run would see few stalls through to their end.
  connection: { heartbeat: 2000 },
  topology: {
    queues: [
      { name: DEAD_LETTERS, type: 'quorum' },
      {
        name: QUEUE,
        type: 'quorum',
        maxLength,
        overflow: 'reject-publish',
        deadLetterExchange: '',
        deadLetterRoutingKey: DEAD_LETTERS,
        deadLetterStrategy: 'at-least-once',
      },
    ],
  },
});

let last;
const watch = setInterval(() => {
  const health = broker.health();
  const now = JSON.stringify(health);
  if (now === last) return;
  note('health', name, health.status);
  // Shown when a recovery does not come.
  console.log(name, (last = now));
}, 10);

async function publish(id) {
  const since = performance.now();
  const took = () => Math.round(performance.now() - since);
  note('called', id);
  try {
    await broker.publish(
      QUEUE,
      { id, sentAt: Date.now() },
      { delay: delayOf(id), expiration: expirationOf(id) },
    );
    note('confirmed', id, took());
  } catch (error) {
    if (error.code === 'PUBLISH_NACKED') {
      // The queue is full, and a publisher tries again.
      note('nacked', id);
      return sleep(500).then(() => publish(id));
    }
    note('rejected', id, took(), error.outcome, error.code);
  }
}

async function pauseOften(times, mark) {
  const subscription = broker.subscription(QUEUE);
  for (let count = 0; count < Number(times); count++) {
    await subscription.pause();
    await sleep(20);
    await subscription.resume();
    await sleep(20);
  }
  console.log(mark);
}

async function publishRange(from, to, duration) {
  const since = performance.now();
  for (let id = from; id < to; await sleep(10)) {
    const due = from + ((to - from) * (performance.now() - since)) / duration;
    while (id < Math.min(due, to)) void publish(id++);
  }
}

// Each line asks for pauses, or for a range of ids spread over a time. The end of the input ends the process.
for await (const line of createInterface({ input: process.stdin })) {
  const words = line.split(' ');
  if (words[0] === 'pause') await pauseOften(words[1], words[2]);
  else await publishRange(...words.map(Number));
}
clearInterval(watch);
await app.close();
