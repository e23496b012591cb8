// Publishes one message with amqplib under its usual instrumentation, and prints the span.
import { createRequire } from 'node:module';

// The instrumentation patches what `require` loads.
const require = createRequire(import.meta.url);
const { AmqplibInstrumentation } = require('@opentelemetry/instrumentation-amqplib');
const sdk = require('@opentelemetry/sdk-trace-node');

const exporter = new sdk.InMemorySpanExporter();
const provider = new sdk.NodeTracerProvider({ spanProcessors: [new sdk.SimpleSpanProcessor(exporter)] });
provider.register();
new AmqplibInstrumentation().setTracerProvider(provider);

const connection = await require('amqplib').connect(process.env.BROKER_URL);
const channel = await connection.createConfirmChannel();
channel.sendToQueue(process.env.QUEUE, Buffer.from('{"id":1}'), { contentType: 'application/json' });
await channel.waitForConfirms();
await connection.close();
await provider.forceFlush();

const [span] = exporter.getFinishedSpans();
console.log(JSON.stringify({ scope: span.instrumentationScope.name, ...span.spanContext() }));
