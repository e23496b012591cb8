import type { RmqOptions } from '@nestjs/microservices';
import * as v from 'valibot';
import type { Broker } from '../broker/broker.js';
import {
  callback,
  checkOptions,
  duration,
  fieldTable,
  optionsObject,
  shortString,
  wholeNumber,
} from '../client/check-options.js';
import { isRecord } from '../common/records.js';
import { suggest } from '../common/suggest.js';
import { quote } from '../common/text.js';
import { LONGEST_TIMER } from '../common/waiting.js';
import type { IncomingOptions } from '../config/route-options.js';
import { incomingSchema } from '../config/schemas.js';

/** What `AmqpClient` takes: the options of `Transport.RMQ`, and `broker`. */
export interface AmqpClientOptions extends NonNullable<RmqOptions['options']> {
  /**
   * The app's broker, or a function that is asked for it at the start. The page, the test kit, health and telemetry
   * then see this end. @default a broker of its own, on `urls`
   */
  broker?: Pick<Broker, 'health'> | (() => Pick<Broker, 'health'>);
}

/** What `AmqpServer` takes: the options of `Transport.RMQ`, `broker`, and four options of an incoming route. */
export interface AmqpServerOptions
  extends AmqpClientOptions, Pick<IncomingOptions, 'retry' | 'timeout' | 'concurrency' | 'circuitBreaker'> {}

export type End = 'AmqpServer' | 'AmqpClient';

/** Takes a sentence about an option that has no effect. */
export type Warn = (line: string) => void;

const ROUTE_OPTIONS = ['retry', 'timeout', 'concurrency', 'circuitBreaker'];
const NUMBERS = ['prefetchCount', 'maxMessageSize', 'maxConnectionAttempts', 'gracePeriod'];

const withMethod = (name: string): v.GenericSchema =>
  v.custom(
    (value) => typeof (value as Record<string, unknown>)[name] === 'function',
    `an object with a method ${name}`,
  );

const url = v.union([v.pipe(v.string(), v.nonEmpty('a URL')), v.looseObject({})], 'a URL or an object');

const entries = {
  broker: v.union(
    [callback, v.custom((broker) => (broker as Broker).runtime !== undefined)],
    "the app's Broker, or a function that returns it",
  ),
  urls: v.lazy((urls) => (Array.isArray(urls) ? v.pipe(v.array(url), v.nonEmpty('at least one URL')) : url)),
  queue: shortString,
  queueOptions: v.looseObject({}, 'an object'),
  socketOptions: v.looseObject({}, 'an object'),
  prefetchCount: wholeNumber(0, 65_535),
  isGlobalPrefetchCount: v.boolean(),
  noAck: v.boolean(),
  noAssert: v.boolean(),
  nackOnInternalError: v.boolean(),
  consumerTag: v.string(),
  replyQueue: v.string(),
  persistent: v.boolean(),
  headers: fieldTable,
  serializer: withMethod('serialize'),
  deserializer: withMethod('deserialize'),
  exchange: shortString,
  exchangeType: shortString,
  exchangeArguments: fieldTable,
  routingKey: shortString,
  wildcards: v.boolean(),
  maxMessageSize: wholeNumber(0),
  maxConnectionAttempts: wholeNumber(-1),
  gracefulShutdown: v.boolean(),
  gracePeriod: duration,
};

const schema = optionsObject(entries);

/**
 * Checks the options, and returns those that count. A wrong value is refused. An unknown name is only warned of,
 * because Nest has let the app run with it.
 */
export function readOptions(end: End, given: unknown, warn: Warn): AmqpServerOptions {
  const where = `Invalid ${end} options`;
  if (!isRecord(given)) checkOptions(schema, null, where);
  const known = [...Object.keys(entries), ...(end === 'AmqpServer' ? ROUTE_OPTIONS : [])];
  const transport: Record<string, unknown> = {};
  const route: Record<string, unknown> = {};
  for (const [name, value] of Object.entries(given as object)) {
    if (value === undefined || value === null) continue;
    if (!known.includes(name)) warn(unknownOption(name, known));
    else if (ROUTE_OPTIONS.includes(name)) route[name] = value;
    else transport[name] = NUMBERS.includes(name) ? asNumber(value) : value;
  }
  checkOptions(schema, transport, where);
  checkOptions(incomingSchema, route, where);
  const options: AmqpServerOptions = { ...transport, ...route };
  for (const [name, why] of Object.entries(withoutEffect(end, options))) {
    if (why) warn(`The option ${name} has no effect: ${why}.`);
  }
  return options;
}

export function unknownOption(name: string, known: readonly string[], parent = ''): string {
  return `The option ${quote(`${parent}${name}`)} is unknown, and has no effect. ${suggest(name, known)}`;
}

/** Nest takes numbers as they come from the environment. */
function asNumber(value: unknown): unknown {
  if (value === Infinity) return LONGEST_TIMER;
  if (Number.isNaN(value)) return undefined;
  return typeof value === 'string' && /^-?\d+$/.test(value) ? Number(value) : value;
}

/** An option that Nest itself reads only at the other end is not named, since apps give both ends one object. */
function withoutEffect(end: End, options: AmqpServerOptions): Record<string, string | false | undefined> {
  const { broker, replyQueue = 'amq.rabbitmq.reply-to' } = options;
  const shared = (value: unknown): string | false =>
    broker !== undefined && value !== undefined && 'the options of the given broker apply';
  const both = {
    urls: shared(options.urls),
    socketOptions: shared(options.socketOptions),
    maxConnectionAttempts: shared(options.maxConnectionAttempts),
    gracePeriod: shared(options.gracePeriod),
  };
  if (end === 'AmqpClient') {
    return {
      ...both,
      replyQueue: replyQueue !== 'amq.rabbitmq.reply-to' && 'replies come over direct reply-to',
    };
  }
  return {
    ...both,
    consumerTag: options.consumerTag && 'each consumer gets a tag of its own',
    isGlobalPrefetchCount: options.isGlobalPrefetchCount && 'prefetchCount applies to this consumer alone',
    gracefulShutdown:
      options.gracefulShutdown === false && 'running handlers are always awaited, for at most gracePeriod',
    nackOnInternalError: options.nackOnInternalError && options.noAck !== false && 'it needs noAck: false',
  };
}
