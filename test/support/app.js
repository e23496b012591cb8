import { afterEach, describe } from '@jest/globals';
import { NestFactory } from '@nestjs/core';
import * as current from 'nestjs-amqp-broker';
import { MemoryBroker } from '../../lib/memory/memory-broker.js';
import { connectPeer } from './peer.js';
import { describeRabbit, rabbitUrl } from './suites.js';
import { deferred } from './wait.js';

/**
 * Gives a suite `boot` and `peer`, on the broker that `urlOf()` names. What a test has started through them
 * is closed after it.
 */
export function useApps(urlOf = rabbitUrl) {
  const apps = [];
  const releases = [];
  let witness;
  afterEach(async () => {
    for (const release of releases.splice(0)) release();
    await Promise.all(apps.splice(0).map((app) => app.close()));
    await (await witness)?.close();
    witness = undefined;
  });
  return {
    url: urlOf,
    /** A `deferred()` that is resolved before the apps close, so that no handler holds up their shutdown. */
    gate() {
      const gate = deferred();
      releases.push(gate.resolve);
      return gate;
    },
    /** amqplib on the same broker. */
    peer: () => (witness ??= Promise.resolve(urlOf()).then(connectPeer)),
    /** Like `bootApp`, on this suite's broker. */
    async boot(options = {}, module = {}, library = current) {
      const booted = await bootApp({ ...options, url: options.url ?? (await urlOf()) }, module, library);
      apps.push(booted.app);
      return booted;
    },
  };
}

/** Starts a real Nest app, which the caller closes. `module` has its `providers`, `controllers` and further `imports`. The last argument is the copy of the library to use. */
export async function bootApp(options, module = {}, { AmqpModule, Broker } = current) {
  const logs = [];
  const record = (level) => (line) => logs.push(`${level}: ${line}`);
  const logger = { log: record('log'), warn: record('warn'), error: record('error') };
  const root = AmqpModule.forRoot({ logger, ...options });
  const app = await NestFactory.createApplicationContext(
    { module: class AppModule {}, ...module, imports: [root, ...(module.imports ?? [])] },
    { logger: false, abortOnError: false },
  );
  const broker = app.get(Broker);
  const events = [];
  broker.events$.subscribe((event) => events.push(event));
  return { app, broker, logs, events };
}

/** Runs `suite({ boot, peer, url })` on RabbitMQ, and on the in-memory broker acting as RabbitMQ 4.3. */
export function describeBrokers(name, suite, describeOnRabbit = describeRabbit) {
  describeOnRabbit(`${name}, on RabbitMQ`, () => suite(useApps()));
  describe(`${name}, in memory as 4.3`, () => {
    let memory, url;
    const apps = useApps(() => (url ??= (memory = new MemoryBroker({ version: '4.3' })).listen()));
    afterEach(async () => {
      await memory?.close();
      memory = url = undefined;
    });
    suite(apps);
  });
}

/** For a suite that does not depend on RabbitMQ's release, and so runs on one. */
describeBrokers.anyRelease = (name, suite) => describeBrokers(name, suite, describeRabbit.anyRelease);
