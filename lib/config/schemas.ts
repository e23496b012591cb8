import * as v from 'valibot';
import {
  callback,
  checkOptions,
  duration,
  fieldTable,
  oneOrMany,
  optionsObject,
  positiveDuration,
  shortString,
  wholeNumber,
} from '../client/check-options.js';
import { connectEntries, tableDepthSchema } from '../client/options.js';
import { isRecord } from '../common/records.js';
import { quote } from '../common/text.js';
import { retrySchema } from '../pipeline/retry-policy.js';
import { isStandardSchema } from '../pipeline/standard-schema.js';
import { routingKeys, topologyEntries } from '../topology/check.js';

export const MOST_PARTITIONS = 256;

/** Whether `value` has a function under each of these names. */
function hasMethods(value: unknown, ...names: string[]): boolean {
  return names.every((name) => typeof (value as Record<string, unknown> | undefined)?.[name] === 'function');
}

const breakerSchema = optionsObject({ failures: wholeNumber(1), cooldown: positiveDuration, when: callback });

/** Valibot's own record takes a list too, and would name its entries 0, 1 and so on. */
const byName = (entry: v.GenericSchema): v.GenericSchema =>
  v.lazy((value) =>
    isRecord(value) ? v.record(v.string(), entry) : v.never('an object with an entry for each name'),
  );

const pipeline = v.array(
  v.custom(
    (entry) => typeof entry === 'string' || typeof entry === 'function',
    'a plug, a plug class or the name of a pipeline',
  ),
  'a list of plugs and pipeline names',
);

const pipelineEntries = {
  pipeThrough: pipeline,
  basePipeline: pipeline,
  schema: v.custom(isStandardSchema, 'a Standard Schema, such as one from Zod or Valibot'),
  envelope: v.custom(
    (envelope) =>
      [false, 'nest', 'conduit', 'superbolt'].includes(envelope as string) ||
      hasMethods(envelope, 'wrap', 'unwrap'),
    "'nest', 'conduit', 'superbolt', false or { wrap, unwrap }",
  ),
  pattern: v.union([v.string(), v.number(), v.looseObject({})], 'a string, a number or an object'),
};

const incomingEntries = {
  ...pipelineEntries,
  from: shortString,
  exchange: shortString,
  routingKey: routingKeys,
  type: oneOrMany(shortString),
  strictRouting: v.boolean(),
  temporary: v.boolean(),
  prefetch: wholeNumber(1, 65_535),
  concurrency: wholeNumber(1, 65_535),
  retry: v.lazy((retry) =>
    isRecord(retry) ? retrySchema : v.literal(false, 'false, or an object such as { attempts: 3 }'),
  ),
  maxDeliveries: wholeNumber(1),
  timeout: positiveDuration,
  contentType: shortString,
  orderBy: callback,
  partitions: wholeNumber(1, MOST_PARTITIONS),
  batch: optionsObject({}, { size: wholeNumber(1, 65_535), wait: duration }),
  rateLimit: optionsObject({ interval: positiveDuration, shared: v.boolean() }, { limit: wholeNumber(1) }),
  circuitBreaker: v.lazy((breaker) => (typeof breaker === 'boolean' ? v.boolean() : breakerSchema)),
  inbox: v.lazy((inbox) =>
    isRecord(inbox) ? optionsObject({}, { key: callback }) : v.boolean('true, false or { key }'),
  ),
  quitQueue: v.boolean(),
  offset: v.union(
    [v.picklist(['first', 'last', 'next']), wholeNumber(0), v.date()],
    "'first', 'last', 'next', a whole number or a Date",
  ),
  exclusive: v.boolean(),
  consumerArguments: fieldTable,
};

const shortText = v.string('a string');

const outgoingEntries = {
  ...pipelineEntries,
  exchange: shortText,
  to: v.union([shortText, callback], 'a string or a function'),
  persistent: v.boolean(),
  mandatory: v.boolean(),
  confirm: v.boolean(),
  timeout: positiveDuration,
  failFast: v.boolean(),
  delay: duration,
  outbox: v.boolean('true or false; a transaction is passed to publish()'),
  outboxKey: v.custom(
    (key) => Array.isArray(key) || ['string', 'number', 'bigint', 'function'].includes(typeof key),
    'a string, a number, a bigint, a list of those or a function',
  ),
  headers: fieldTable,
  contentType: shortText,
  contentEncoding: shortText,
  deliveryMode: v.picklist([1, 2], '1 or 2'),
  priority: wholeNumber(0, 255),
  correlationId: v.union([shortText, callback], 'a string or a function'),
  replyTo: shortText,
  expiration: v.custom((ms) => /^\d+$/.test(String(ms)), 'a whole number of milliseconds'),
  messageId: shortText,
  timestamp: v.union([wholeNumber(0), v.date()], 'a Date, or whole seconds since the epoch'),
  type: shortText,
  userId: shortText,
  appId: shortText,
  clusterId: shortText,
};

export const incomingSchema = optionsObject(incomingEntries);
export const outgoingSchema = optionsObject({
  ...outgoingEntries,
  // What a call passes is measured when it is written. A route can be refused before the first publish.
  exchange: shortString,
  to: v.union([shortString, callback], 'a function, or a string of at most 255 bytes'),
});

export const routingEntries = {
  topology: optionsObject(topologyEntries),
  pipelines: byName(pipeline),
  incoming: byName(incomingSchema),
  outgoing: byName(outgoingSchema),
};

const target = v.lazy((url) =>
  isRecord(url) ? optionsObject(connectEntries) : v.pipe(v.string('a URL'), v.nonEmpty('a URL')),
);

export const brokerEntries = {
  ...routingEntries,
  url: v.lazy((url) => {
    if (typeof url === 'function') return callback;
    return Array.isArray(url) ? v.pipe(v.array(target), v.nonEmpty('at least one URL')) : target;
  }),
  appName: shortString,
  connection: optionsObject(connectEntries),
  pool: optionsObject({ publishers: wholeNumber(1, 64), consumers: wholeNumber(1, 64) }),
  backoff: v.pipe(
    v.array(duration),
    v.check((waits) => (waits.at(-1) ?? 0) > 0, 'a list of waits whose last is above 0'),
  ),
  startup: v.picklist(['wait', 'background']),
  startupTimeout: positiveDuration,
  shutdownTimeout: duration,
  topology: optionsObject({
    ...topologyEntries,
    mode: v.picklist(['declare', 'check', 'off']),
    queueType: v.picklist(['classic', 'quorum']),
    declareFailureQueues: v.boolean(),
  }),
  defaults: optionsObject({ incoming: incomingSchema, outgoing: outgoingSchema }),
  plugs: optionsObject({ incoming: pipeline, outgoing: pipeline }),
  request: optionsObject({ timeout: positiveDuration }),
  limits: optionsObject({
    outgoingBody: wholeNumber(0),
    incomingBody: wholeNumber(0),
    inflationRatio: wholeNumber(1),
    tableDepth: tableDepthSchema,
    unconfirmedBytes: wholeNumber(1),
  }),
  serializers: byName(
    v.custom((serializer) => hasMethods(serializer, 'format', 'parse'), '{ format, parse }'),
  ),
  largeIntegers: v.picklist(['bigint', 'string', 'number', 'always-bigint', 'always-string']),
  naming: callback,
  database: v.custom(
    (database) => hasMethods(database, 'open', 'sharesOutboxWith'),
    "what an adapter from 'nestjs-amqp-broker/database' returns, such as pgDatabase(pool)",
  ),
  consume: v.boolean(),
  announce: v.boolean(),
  logger: v.custom(
    (logger) => logger === false || hasMethods(logger, 'log', 'warn', 'error'),
    'false or { log, warn, error }',
  ),
};

export const brokerSchema = optionsObject(brokerEntries);

// Headers are checked when they are written; doing it here would encode them twice.
const callEntries: Readonly<Record<string, v.GenericSchema>> = {
  ...outgoingEntries,
  headers: v.custom(isRecord, 'an object'),
  outbox: v.custom(
    // A transaction of Knex or postgres.js is a function.
    (outbox) => typeof outbox === 'boolean' || Object(outbox) === outbox,
    'an open database transaction, true or false',
  ),
  signal: v.custom((signal) => hasMethods(signal, 'addEventListener'), 'an AbortSignal'),
};
const callSchema = optionsObject(callEntries);

/** This runs for each publish, so it looks only at the keys that are there. */
export function checkCallOptions(options: object, route: string): void {
  let valid = isRecord(options);
  for (const key in options) {
    const value = (options as Record<string, unknown>)[key];
    valid &&= Object.hasOwn(callEntries, key) && (value === undefined || v.is(callEntries[key]!, value));
  }
  if (!valid) checkOptions(callSchema, options, `Invalid options in publish(${quote(route)}, body, options)`);
}
