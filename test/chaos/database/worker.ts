// One producing, relaying or consuming process of the chaos run with a database. All that it does is in that database.
import { setTimeout as sleep } from 'node:timers/promises';
import { Injectable } from '@nestjs/common';
import { Broker, Subscribe } from 'nestjs-amqp-broker';
import { startWorkerApp } from '../worker-app.js';
import { driver } from '../../database/clients.js';

const { name, role, databaseUrl, inbox, pause } = JSON.parse(process.env.CHAOS!);
/** A producer runs more transactions at a time than its pool has connections. */
const AT_ONCE = 4;
const client = await driver(databaseUrl, role === 'producer' ? { poolSize: AT_ONCE / 2 } : {});
const insert = (tx, table, id) => client.run(tx, `INSERT INTO ${table} (order_id) VALUES ('${id}')`);
const inTransaction = ({ tx }, work) => (inbox ? work(tx) : client.transaction(work));

const CONSUMING = { inbox, maxDeliveries: 1000, retry: { attempts: 1000, delay: 200, factor: 1 } };

@Injectable()
class Billing {
  constructor(private readonly broker: Broker) {}

  @Subscribe('placed', CONSUMING)
  bill({ id, n }, message) {
    return inTransaction(message, async (tx) => {
      await insert(tx, 'invoices', id);
      await this.broker.publish('invoiced', { id }, { outbox: tx });
      if (n % 50 === 1 && message.attempt === 1) throw new Error(`Order ${id} fails once`);
    });
  }

  @Subscribe('invoiced', CONSUMING)
  mail({ id }, message) {
    return inTransaction(message, (tx) => insert(tx, 'mails', id));
  }
}

/** Widens the gap between a commit and its ack, so that faults fall into it. */
async function lateAck(_message, next) {
  await next();
  await sleep(200);
}

const { broker } = await startWorkerApp(Billing, {
  database: client.database({ relay: role === 'relay', pollInterval: 200 }),
  logger: { log() {}, warn() {}, error: (line) => console.log(name, line) },
  connection: { heartbeat: 2000 },
  plugs: { incoming: [lateAck] },
  topology: { queueType: 'quorum', declareFailureQueues: true },
});

let last;
setInterval(() => {
  const { status } = broker.health();
  if (status !== last) console.log(`health ${(last = status)}`);
}, 20);
process.stdin.resume().on('end', () => process.exit());

/** Three orders in ten roll back. Many more fail while the database is away. */
async function place(tx, id, n) {
  const publish = (options = {}) =>
    broker.publish(
      'placed',
      { id, n },
      { ...options, outbox: tx, outboxKey: n % 2 === 0 ? n % 16 : undefined },
    );
  await insert(tx, 'orders', id);
  if (n % 10 === 3 || n % 10 === 8) {
    // Nobody awaits these, so the rollback overtakes them, and the connection goes to the next order.
    for (const options of [{}, {}, {}, { pipeThrough: [slowly] }]) publish(options).catch(() => {});
    throw new Error('The item is sold out');
  }
  await publish();
  if (n % 10 === 5) throw new Error('The customer has left');
}

async function slowly(_message, next) {
  await sleep(2);
  await next();
}

for (let n = 0; role === 'producer'; n += AT_ONCE) {
  const numbers = Array.from({ length: AT_ONCE }, (_, index) => n + index);
  await Promise.allSettled(
    numbers.map((one) => client.transaction((tx) => place(tx, `${name}-${one}`, one))),
  );
  await sleep(pause * AT_ONCE);
}
