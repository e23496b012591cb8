import type { INestApplicationContext } from '@nestjs/common';
import * as v from 'valibot';
import { outgoingRoute } from '../broker/routes.js';
import { checkOptions, optionsObject } from '../client/check-options.js';
import { toAsyncApi, type AsyncApiDocument, type AsyncApiInfo } from '../observability/asyncapi.js';
import { toMermaid } from '../observability/mermaid.js';
import type { Outline } from '../observability/outline.js';
import { ConfigError } from '../protocol/errors.js';
import { AmqpExplorer } from './amqp.explorer.js';
import type { BrokerChoice } from './amqp.options.js';
import { AmqpOrchestrator } from './amqp.orchestrator.js';
import { BrokerRegistry } from './broker.registry.js';
import { PUBLISH_METADATA, type PublishMetadata } from './publish.decorator.js';

/** What `createAsyncApiDocument` takes. */
export interface AsyncApiOptions extends AsyncApiInfo, BrokerChoice {}

const diagramSchema = optionsObject({ broker: v.string() });
const asyncApiSchema = optionsObject({
  broker: v.string(),
  title: v.string(),
  version: v.string(),
  description: v.string(),
  servers: v.record(v.string(), v.looseObject({ host: v.string(), protocol: v.string() })),
});

/** Describes one broker's routes and topology in AsyncAPI 3. The app need not be initialised: nothing connects. */
export function createAsyncApiDocument(
  app: Pick<INestApplicationContext, 'get'>,
  options: AsyncApiOptions = {},
): AsyncApiDocument {
  checkOptions(asyncApiSchema, options, 'Invalid options of createAsyncApiDocument');
  return toAsyncApi(outlineOf(app, options.broker, 'createAsyncApiDocument'), options);
}

/** Draws one broker's exchanges, queues and handlers in Mermaid. The app need not be initialised: nothing connects. */
export function createMermaidDiagram(
  app: Pick<INestApplicationContext, 'get'>,
  options: BrokerChoice = {},
): string {
  checkOptions(diagramSchema, options, 'Invalid options of createMermaidDiagram');
  return toMermaid(outlineOf(app, options.broker, 'createMermaidDiagram'));
}

function outlineOf(
  app: Pick<INestApplicationContext, 'get'>,
  name: string | undefined,
  user: string,
): Outline {
  orchestratorOf(app, user).load();
  const { runtime, routes, topology } = app.get(BrokerRegistry).get(name, user);
  const publishers = app
    .get(AmqpExplorer)
    .find<PublishMetadata>(PUBLISH_METADATA)
    .filter(({ options }) => options.broker === name);
  // `@Publish` may name a queue that is no route.
  const names = new Set([
    ...routes.outgoing.map((route) => route.name),
    ...publishers.map(({ route }) => route),
  ]);
  const outgoing = Array.from(names, (route) => outgoingRoute(runtime.table, runtime.settings.naming, route));
  return { appName: runtime.settings.appName, routes: { ...routes, outgoing }, topology, publishers };
}

function orchestratorOf(app: Pick<INestApplicationContext, 'get'>, user: string): AmqpOrchestrator {
  let orchestrator: AmqpOrchestrator | undefined;
  try {
    orchestrator = app.get(AmqpOrchestrator);
  } catch (cause) {
    throw new ConfigError(`${user} takes a Nest app that imports AmqpModule.forRoot().`, { cause });
  }
  // In preview mode Nest runs no constructor, and leaves empty objects in the place of providers.
  if (orchestrator && Object.keys(orchestrator).length > 0) return orchestrator;
  throw new ConfigError(
    `${user} needs the app's providers, which preview mode does not create. ` +
      'Call NestFactory.create(AppModule) without preview: nothing connects until init() or listen().',
  );
}
