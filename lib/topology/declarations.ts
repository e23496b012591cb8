import { mergeOptions } from '../common/records.js';
import { quote } from '../common/text.js';
import { ConfigError } from '../protocol/errors.js';
import type { FieldTable } from '../protocol/field.js';
import { requirementOf } from '../rabbitmq/queue-options.js';
import type {
  ExchangeConfig,
  ExchangeDeclaration,
  Naming,
  QueueConfig,
  QueueDeclaration,
  QueueType,
} from './topology.js';

/** Each typed queue option: its argument, and the kinds of queue that take it. */
export const QUEUE_ARGUMENTS = {
  messageTtl: ['x-message-ttl', 'classic', 'quorum'],
  expires: ['x-expires', 'classic', 'quorum'],
  maxLength: ['x-max-length', 'classic', 'quorum'],
  maxLengthBytes: ['x-max-length-bytes', 'classic', 'quorum', 'stream'],
  overflow: ['x-overflow', 'classic', 'quorum'],
  deadLetterExchange: ['x-dead-letter-exchange', 'classic', 'quorum'],
  deadLetterRoutingKey: ['x-dead-letter-routing-key', 'classic', 'quorum'],
  deadLetterStrategy: ['x-dead-letter-strategy', 'quorum'],
  maxPriority: ['x-max-priority', 'classic'],
  singleActiveConsumer: ['x-single-active-consumer', 'classic', 'quorum'],
  deliveryLimit: ['x-delivery-limit', 'quorum'],
  consumerTimeout: ['x-consumer-timeout', 'classic', 'quorum', 'stream'],
  delayedRetry: ['x-delayed-retry-type', 'quorum'],
  initialGroupSize: ['x-quorum-initial-group-size', 'quorum'],
  maxAge: ['x-max-age', 'stream'],
  maxSegmentBytes: ['x-stream-max-segment-size-bytes', 'stream'],
} as const satisfies { [Option in keyof QueueConfig]?: readonly [string, ...QueueType[]] };

export function isBuiltIn(name: string): boolean {
  return name === '' || name.startsWith('amq.');
}

export const unchanged: Naming = (name) => name;

/** The broker's own names are never mapped. */
export function sparingBuiltIns(naming: Naming | undefined): Naming {
  if (!naming) return unchanged;
  return (name, kind) => {
    const mapped = isBuiltIn(name) ? name : naming(name, kind);
    if (typeof mapped === 'string') return mapped;
    throw new ConfigError(
      `The naming function must return a string, and did not for the ${kind} ${quote(name)}.`,
    );
  };
}

export function exchangeDeclaration(config: ExchangeConfig, naming = unchanged): ExchangeDeclaration {
  const args = mergeOptions<FieldTable>(config.arguments, { 'alternate-exchange': config.alternateExchange });
  rename(args, 'alternate-exchange', 'exchange', naming);
  return {
    name: naming(config.name, 'exchange'),
    type: config.type ?? 'topic',
    durable: config.durable ?? true,
    autoDelete: config.autoDelete ?? false,
    internal: config.internal ?? false,
    arguments: args,
    implied: false,
  };
}

export function queueDeclaration(
  config: QueueConfig,
  naming = unchanged,
  defaultType: QueueType = 'classic',
): QueueDeclaration {
  const { exclusive = false, autoDelete = false, durable = !exclusive } = config;
  const args = mergeOptions<FieldTable>(config.arguments, {
    'x-queue-type': config.type,
    ...typedArguments(config),
  });
  if (!durable || exclusive || autoDelete || needsClassic(args)) args['x-queue-type'] ??= 'classic';
  const requires = requirementOf(config);
  if (args['x-dead-letter-exchange'] === '') rename(args, 'x-dead-letter-routing-key', 'queue', naming);
  rename(args, 'x-dead-letter-exchange', 'exchange', naming);
  return {
    name: naming(config.name, 'queue'),
    type: (args['x-queue-type'] as QueueType | undefined) ?? defaultType,
    durable,
    exclusive,
    autoDelete,
    arguments: args,
    implied: false,
    ...(requires && { requires }),
  };
}

function needsClassic(args: FieldTable): boolean {
  const classicOnly = ['x-max-priority', 'x-queue-mode', 'x-queue-version', 'x-queue-master-locator'];
  return classicOnly.some((name) => name in args) || args['x-overflow'] === 'reject-publish-dlx';
}

/** Whether the app has said nothing about the queue but its name, so that any queue of that name will do. */
export function isUsedAsItIs({ implied, arguments: args }: QueueDeclaration): boolean {
  return implied || Object.keys(args).length === 0;
}

/** The arguments that the typed options stand for; `undefined` where an option is not set. */
function typedArguments(config: QueueConfig): FieldTable {
  const { maxAge, delayedRetry } = config;
  const values = {
    ...config,
    maxAge: maxAge && `${Math.ceil(maxAge / 1000)}s`,
    delayedRetry: delayedRetry && (delayedRetry.type ?? 'all'),
  };
  const args: FieldTable = {
    'x-delayed-retry-min': delayedRetry?.min,
    'x-delayed-retry-max': delayedRetry?.max,
  };
  for (const [option, [argument]] of Object.entries(QUEUE_ARGUMENTS)) {
    args[argument] = values[option as keyof typeof QUEUE_ARGUMENTS];
  }
  return args;
}

function rename(args: FieldTable, key: string, kind: 'queue' | 'exchange', naming: Naming): void {
  const name = args[key];
  if (typeof name === 'string') args[key] = naming(name, kind);
}
