// Starts an app with telemetry off, and one with it on, where no OpenTelemetry package can be found.
import { register } from 'node:module';

const hooks = `
  import { writeSync } from 'node:fs';
  export function resolve(specifier, context, next) {
    if (/opentelemetry|telemetry\\./.test(specifier)) writeSync(1, 'import ' + specifier + '\\n');
    return next(specifier, specifier.startsWith('@opentelemetry/') ? { ...context, parentURL: 'file:///app.js' } : context);
  }`;
register(`data:text/javascript,${encodeURIComponent(hooks)}`);

const { writeSync } = await import('node:fs');
const { NestFactory } = await import('@nestjs/core');
const { AmqpModule, Broker } = await import('nestjs-amqp-broker');

const start = (options) =>
  NestFactory.createApplicationContext(
    { module: class AppModule {}, imports: [AmqpModule.forRoot({ url: 'memory://', ...options })] },
    { logger: false, abortOnError: false },
  );

const app = await start({});
await app.get(Broker).subscribe('jobs', () => {});
await app.get(Broker).publish('jobs', {});
await app.close();
writeSync(1, 'ran without telemetry\n');

await start({ telemetry: true }).catch((error) => writeSync(1, `${error.name}: ${error.message}\n`));
