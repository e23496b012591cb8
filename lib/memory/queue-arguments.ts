import type { FieldTable } from '../protocol/field.js';
import { notModelled, precondition } from './refusal.js';
import type { Release } from './releases.js';
import { assertEquivalent, assertName, isInteger, show, typeName } from './tables.js';

export type QueueType = 'classic' | 'quorum';

export interface QueueDeclaration {
  readonly durable: boolean;
  readonly exclusive: boolean;
  readonly autoDelete: boolean;
  readonly arguments: FieldTable;
}

export interface DelayedRetry {
  readonly type: string;
  readonly min: number;
  readonly max: number;
}

/** What a queue's arguments mean. A limit that is not set is `Infinity`. */
export interface QueueRules {
  readonly type: QueueType;
  readonly messageTtl: number;
  readonly expires: number;
  readonly maxLength: number;
  readonly maxBytes: number;
  readonly deliveryLimit: number;
  readonly maxPriority: number;
  readonly overflow: string;
  readonly singleActive: boolean;
  readonly deadLetterExchange: string | undefined;
  readonly deadLetterKey: string | undefined;
  readonly atLeastOnce: boolean;
  readonly consumerTimeout: number | undefined;
  readonly delayedRetry: DelayedRetry | undefined;
}

/** Says what is wrong with an argument, in RabbitMQ's words. */
type Check = (args: FieldTable, key: string) => string | undefined;

export const TEN_YEARS = 315_360_000_000;

const integer: Check = (args, key) =>
  isInteger(args, key) ? undefined : `"expected integer, got ${typeName(args, key)}"`;

function range(min: 0 | 1, max = Infinity, tooLarge = 'value_too_large'): Check {
  return (args, key) => {
    if (!isInteger(args, key)) return integer(args, key);
    const value = Number(args[key]);
    if (value >= min && value <= max) return undefined;
    return `{${value < 0 ? 'value_negative' : value === 0 ? 'value_zero' : tooLarge},${value}}`;
  };
}

function ofType(type: string, check?: Check): Check {
  return (args, key) =>
    typeName(args, key) === type ? check?.(args, key) : `{unacceptable_type,${typeName(args, key)}}`;
}

function oneOf(values: readonly string[], problem: string): Check {
  return (args, key) =>
    values.includes(show(args[key])) ? undefined : problem.replace('%', () => show(args[key]));
}

const CHECKS: Record<string, Check> = {
  'x-expires': range(1, TEN_YEARS),
  'x-message-ttl': range(0, TEN_YEARS),
  'x-dead-letter-routing-key': ofType('longstr', (args) =>
    args['x-dead-letter-exchange'] === undefined ? 'routing_key_but_no_dlx_defined' : undefined,
  ),
  'x-dead-letter-strategy': ofType(
    'longstr',
    oneOf(['at-most-once', 'at-least-once'], 'invalid_dlx_strategy'),
  ),
  'x-max-length': range(0),
  'x-max-length-bytes': range(0),
  'x-max-in-memory-length': range(0),
  'x-max-in-memory-bytes': range(0),
  'x-max-priority': range(0, 255, 'max_value_exceeded'),
  'x-overflow': ofType(
    'longstr',
    oneOf(['drop-head', 'reject-publish', 'reject-publish-dlx'], 'invalid_overflow'),
  ),
  'x-single-active-consumer': ofType('bool'),
  'x-queue-type': ofType('longstr', oneOf(['classic', 'quorum', 'stream'], `"unsupported queue type '%'"`)),
  'x-quorum-initial-group-size': range(1),
};

const prefixed = (names: string): string[] => names.split(/\s+/).map((name) => `x-${name}`);

/** The arguments of each type, in the order in which RabbitMQ compares them when a queue is declared again. */
const ARGUMENTS = {
  classic:
    prefixed(`expires message-ttl dead-letter-exchange dead-letter-routing-key max-length max-length-bytes
    max-priority overflow queue-mode queue-version single-active-consumer queue-type queue-master-locator`),
  quorum: prefixed(`dead-letter-exchange dead-letter-routing-key dead-letter-strategy expires max-length
    max-length-bytes max-in-memory-length max-in-memory-bytes overflow single-active-consumer queue-type
    quorum-initial-group-size delivery-limit message-ttl queue-leader-locator`),
  stream: prefixed('max-age stream-max-segment-size-bytes initial-cluster-size'),
};
const CONSUMER_TIMEOUT = 'x-consumer-timeout';

function argumentsOf(type: QueueType, release: Release): string[] {
  return [...ARGUMENTS[type], ...release.extraArguments[type]];
}

function assertValid(resource: string, args: FieldTable, key: string, check: Check): void {
  const problem = args[key] === undefined ? undefined : check(args, key);
  if (problem) throw precondition(`invalid arg '${key}' for ${resource}: ${problem}`);
}

function assertAbsent(resource: string, type: QueueType, args: FieldTable, keys: string[]): void {
  const key = keys.find((name) => args[name] !== undefined);
  if (key) throw precondition(`invalid arg '${key}' for ${resource} of queue type rabbit_${type}_queue`);
}

/** Checks the declaration of a queue that does not exist yet. */
export function toRules(resource: string, declaration: QueueDeclaration, release: Release): QueueRules {
  const args = declaration.arguments;
  assertName(resource, args, 'x-dead-letter-exchange');
  for (const [key, check] of Object.entries(CHECKS)) assertValid(resource, args, key, check);
  const knownVersion = oneOf(release.classicVersions, `"unsupported queue version '%'"`);
  assertValid(resource, args, 'x-queue-version', knownVersion);
  const knownMode = ofType('longstr', oneOf(['default', 'lazy'], `"unsupported queue mode '%'"`));
  // The mode went with version 1, and is ignored since.
  if (release.classicVersions.includes('1')) assertValid(resource, args, 'x-queue-mode', knownMode);
  if (args['x-queue-type'] === 'stream') throw notModelled('streams (x-queue-type: stream)');
  const quorum = args['x-queue-type'] === 'quorum';
  const type = quorum ? 'quorum' : 'classic';
  const own = argumentsOf(type, release);
  const known = [...Object.values(ARGUMENTS), ...Object.values(release.extraArguments)].flat();
  assertAbsent(
    resource,
    type,
    args,
    known.filter((key) => !own.includes(key)),
  );
  if (quorum) checkQuorumFlags(resource, declaration);

  const limit = (key: string, unset = Infinity): number => (isInteger(args, key) ? Number(args[key]) : unset);
  const deliveryLimit = limit('x-delivery-limit', quorum ? release.defaultDeliveryLimit : Infinity);
  const overflow = (args['x-overflow'] as string | undefined) ?? 'drop-head';
  return {
    type,
    messageTtl: limit('x-message-ttl'),
    expires: limit('x-expires'),
    maxLength: limit('x-max-length'),
    maxBytes: limit('x-max-length-bytes'),
    deliveryLimit: release.unlimitedIfNegative && deliveryLimit < 0 ? Infinity : deliveryLimit,
    maxPriority: limit('x-max-priority', 0),
    overflow: quorum && overflow === 'reject-publish-dlx' ? 'drop-head' : overflow,
    singleActive: args['x-single-active-consumer'] === true,
    deadLetterExchange: args['x-dead-letter-exchange'] as string | undefined,
    deadLetterKey: args['x-dead-letter-routing-key'] as string | undefined,
    atLeastOnce: args['x-dead-letter-strategy'] === 'at-least-once' && overflow === 'reject-publish',
    consumerTimeout: release.timeoutArguments.includes('queue') ? consumerTimeout(resource, args) : undefined,
    delayedRetry: own.includes('x-delayed-retry-type') ? delayedRetry(args) : undefined,
  };
}

function consumerTimeout(resource: string, args: FieldTable): number | undefined {
  if (args[CONSUMER_TIMEOUT] === undefined) return undefined;
  assertValid(resource, args, CONSUMER_TIMEOUT, range(0));
  return Number(args[CONSUMER_TIMEOUT]);
}

/** RabbitMQ refuses none of these arguments: what makes no sense turns the delay off. */
function delayedRetry(args: FieldTable): DelayedRetry | undefined {
  const positive = (key: string): number | undefined =>
    isInteger(args, key) && Number(args[key]) > 0 ? Number(args[key]) : undefined;
  const type = show(args['x-delayed-retry-type']);
  const min = positive('x-delayed-retry-min');
  if (!min || !['all', 'failed', 'returned'].includes(type)) return undefined;
  return { type, min, max: positive('x-delayed-retry-max') ?? min };
}

function checkQuorumFlags(resource: string, { autoDelete, exclusive, durable }: QueueDeclaration): void {
  const flag = autoDelete
    ? 'auto-delete'
    : exclusive
      ? 'exclusive-owner'
      : durable
        ? undefined
        : 'non-durable';
  if (flag) throw precondition(`invalid property '${flag}' for ${resource}`);
}

export function assertSameQueue(
  resource: string,
  type: QueueType,
  received: QueueDeclaration,
  current: QueueDeclaration,
  release: Release,
): void {
  const flags = ({ durable, autoDelete, exclusive }: QueueDeclaration): FieldTable => ({
    durable: durable && !exclusive,
    auto_delete: autoDelete,
  });
  assertEquivalent(resource, flags(received), flags(current));
  // A classic queue is the same whether its type is named or left out.
  const bothClassic = type === 'classic' && (received.arguments['x-queue-type'] ?? type) === type;
  const keys = argumentsOf(type, release).filter((key) => key !== 'x-queue-type' || !bothClassic);
  assertEquivalent(resource, received.arguments, current.arguments, keys);
}

/** Checks the arguments of `basic.consume`, and returns what they mean. */
export function consumerRules(
  resource: string,
  type: QueueType,
  args: FieldTable,
  release: Release,
): { priority: number; timeout: number | undefined } {
  assertValid(resource, args, 'x-priority', integer);
  assertAbsent(resource, type, args, ['x-stream-offset']);
  const priority = Number(args['x-priority'] ?? 0);
  if (!release.timeoutArguments.includes('consumer')) return { priority, timeout: undefined };
  if (type === 'classic') assertAbsent(resource, type, args, [CONSUMER_TIMEOUT]);
  return { priority, timeout: consumerTimeout(resource, args) };
}
