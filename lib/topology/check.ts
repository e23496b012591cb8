import * as v from 'valibot';
import {
  callback,
  fieldTable,
  oneOrMany,
  optionsObject,
  shortString,
  wholeNumber,
} from '../client/check-options.js';
import { quote } from '../common/text.js';
import { QUEUE_ARGUMENTS } from './declarations.js';
import type { QueueDeclaration, Topology } from './topology.js';

export const routingKeys = oneOrMany(shortString);
const flags = { durable: v.boolean(), autoDelete: v.boolean(), arguments: fieldTable };

const exchangeSchema = optionsObject(
  {
    ...flags,
    type: v.custom(
      (type) => typeof type === 'string' && /^(direct|fanout|topic|headers|x-.+)$/.test(type),
      'direct, fanout, topic, headers or a plugin’s x-type',
    ),
    internal: v.boolean(),
    alternateExchange: shortString,
  },
  { name: shortString },
);

const queueSchema = optionsObject(
  {
    ...flags,
    type: v.picklist(['classic', 'quorum', 'stream']),
    exclusive: v.boolean(),
    exchange: shortString,
    routingKey: routingKeys,
    messageTtl: wholeNumber(0),
    expires: wholeNumber(1),
    maxLength: wholeNumber(0),
    maxLengthBytes: wholeNumber(0),
    overflow: v.picklist(['drop-head', 'reject-publish', 'reject-publish-dlx']),
    deadLetterExchange: shortString,
    deadLetterRoutingKey: shortString,
    deadLetterStrategy: v.picklist(['at-most-once', 'at-least-once']),
    maxPriority: wholeNumber(1, 255),
    singleActiveConsumer: v.boolean(),
    deliveryLimit: wholeNumber(-1),
    consumerTimeout: wholeNumber(1),
    delayedRetry: optionsObject(
      { max: wholeNumber(1), type: v.picklist(['all', 'failed', 'returned']) },
      { min: wholeNumber(1) },
    ),
    initialGroupSize: wholeNumber(1),
    maxAge: wholeNumber(1),
    maxSegmentBytes: wholeNumber(1),
  },
  { name: shortString },
);

const bindingSchema = optionsObject(
  { type: v.picklist(['queue', 'exchange']), routingKey: routingKeys, arguments: fieldTable },
  { source: shortString, destination: shortString },
);

export const topologyEntries = {
  exchanges: v.array(exchangeSchema),
  queues: v.array(queueSchema),
  bindings: v.array(bindingSchema),
  steps: v.array(callback),
};

/** What is wrong with a name that is to be declared, if anything. */
export function nameProblem(name: string): string | undefined {
  if (name === '') return 'the name is empty (for a server-named queue, set temporary: true on a route)';
  if (name.startsWith('amq.')) return 'names that start with "amq." belong to the broker';
  if (/[\r\n]/.test(name)) return 'a name cannot contain a line break';
  return Buffer.byteLength(name) > 255 ? 'a name holds 255 bytes at most' : undefined;
}

/** Everything that the broker would refuse, or would take and then lose messages over. */
export function topologyProblems({ exchanges, queues, bindings }: Topology): string[] {
  const about = (kind: string, name: string, problems: (string | false | undefined)[]): string[] =>
    problems.filter(Boolean).map((problem) => `${kind} ${quote(name)}: ${problem}.`);
  return [
    ...exchanges.flatMap(({ name }) => about('exchange', name, [nameProblem(name)])),
    ...queues.flatMap((queue) =>
      about('queue', queue.name, [nameProblem(queue.name), ...queueProblems(queue)]),
    ),
    ...bindings.flatMap(({ source, destination }) =>
      about('binding to', destination, [
        (source === '' || destination === '') && 'the default exchange cannot be bound',
      ]),
    ),
  ];
}

function queueProblems({
  type,
  durable,
  exclusive,
  autoDelete,
  arguments: args,
}: QueueDeclaration): (string | false)[] {
  const deadLetters = args['x-dead-letter-exchange'] !== undefined;
  return [
    ...Object.entries(QUEUE_ARGUMENTS).map(
      ([option, [argument, ...types]]) =>
        args[argument] !== undefined &&
        !(types as string[]).includes(type) &&
        `${option} (${argument}) is for ${types.join(' and ')} queues, and this is a ${type} queue`,
    ),
    type !== 'classic' &&
      (!durable || exclusive || autoDelete) &&
      `a ${type} queue must be durable, and neither exclusive nor autoDelete`,
    type === 'quorum' &&
      args['x-overflow'] === 'reject-publish-dlx' &&
      'a quorum queue cannot use the overflow reject-publish-dlx',
    Number(args['x-delayed-retry-max']) < Number(args['x-delayed-retry-min']) &&
      'delayedRetry.max is less than delayedRetry.min',
    args['x-dead-letter-routing-key'] !== undefined &&
      !deadLetters &&
      "deadLetterRoutingKey needs a deadLetterExchange ('' is the default exchange)",
    args['x-dead-letter-strategy'] === 'at-least-once' &&
      (!deadLetters || args['x-overflow'] !== 'reject-publish') &&
      "at-least-once dead-lettering needs a deadLetterExchange and overflow: 'reject-publish'",
  ];
}
