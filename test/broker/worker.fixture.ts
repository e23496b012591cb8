import { writeSync } from 'node:fs';
import { Injectable } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { AmqpModule, Broker, Subscribe } from 'nestjs-amqp-broker';

const { QUEUE = '', ROLE, OPTIONS = '{}' } = process.env;
const say = (line: string) => writeSync(1, `${line}\n`);
const later = () => new Promise((resolve) => setImmediate(resolve));

@Injectable()
class Worker {
  @Subscribe(QUEUE)
  async handle(body: unknown) {
    if (body === 'poison') process.kill(process.pid, 'SIGKILL');
    say(`started ${body}`);
    if (ROLE === 'stalls' && Number(body) >= 100) await new Promise(() => {});
    if (ROLE === 'signalled') await new Promise((resolve) => process.once('SIGTERM', resolve)).then(later);
    if (body === 'fails') throw new Error('It broke');
    say(`handled ${body}`);
  }

  onModuleDestroy() {
    say('destroyed');
  }
}

async function main() {
  const imports = [AmqpModule.forRoot({ url: process.env.SERVER_URL!, ...JSON.parse(OPTIONS) })];
  const module = { module: class AppModule {}, imports, providers: [Worker] };
  const app = await NestFactory.createApplicationContext(module, { logger: false, abortOnError: false });
  if (ROLE !== 'closes') return void app.enableShutdownHooks();

  const broker = app.get(Broker);
  const publish = (body: string, options = {}) =>
    broker.publish(QUEUE, body, options).catch((error) => say(`${body} ${error.code}`));
  void publish('fails');
  process.stdin.resume();
  await new Promise((resolve) => process.stdin.on('end', resolve));
  await app.close();
  await publish('late', {
    contentEncoding: 'gzip',
    pipeThrough: [(message, next) => later().then(() => next(message))],
  });
}

await main().catch((error) => say(`start ${error.code}`));
// A socket that has been destroyed is listed until the end of that turn.
await later().then(later);
say(
  `left: ${
    process
      .getActiveResourcesInfo()
      .filter((kind) => /TCP|Timeout/.test(kind))
      .join() || 'nothing'
  }`,
);
