import * as v from 'valibot';
import { callback, checkOptions, optionsObject, wholeNumber } from '../../client/check-options.js';
import { KeyedMutex, type Turn } from '../../common/keyed-mutex.js';
import { reasonOf } from '../../common/thrown.js';
import { ConfigError } from '../../protocol/errors.js';
import { describeMessage } from '../describe-message.js';
import { stringifyJson } from '../../serialization/json.js';
import type { Message } from '../message.js';
import { DeliveryOwner } from '../outcome.js';
import { plugFrom, type Layer, type Plug } from '../plug.js';

/** Remembers which messages have been handled. */
export interface DeduplicationStore {
  has(key: string): boolean | Promise<boolean>;
  /** Keeps the key for `ttl` milliseconds. */
  add(key: string, ttl: number): unknown;
}

/** Options of `deduplicate()`. */
export interface DeduplicateOptions<T = unknown> {
  /** A message with no key always runs. @default its `messageId` */
  key?: (message: Message<T>) => string | undefined;
  /** How long a key is remembered. @default one hour */
  ttl?: number;
  /** @default one in this process's memory */
  store?: DeduplicationStore;
  /** How many keys the default store holds before it forgets the oldest. @default 100_000 */
  maxKeys?: number;
}

interface Claim {
  turn: Turn;
  /** The rest of the pipeline has run, and has left an ack. */
  handled: boolean;
}

const optionsSchema = optionsObject({
  key: callback,
  ttl: wholeNumber(1),
  store: v.object({ has: callback, add: callback }),
  maxKeys: wholeNumber(1),
});

/**
 * Incoming: acks a message without running it if one with the same key has succeeded on the same queue.
 * A duplicate that arrives while the first is running in this process waits for the outcome.
 */
export function deduplicate<T = unknown>(options: DeduplicateOptions<T> = {}): Plug<T> {
  checkOptions(optionsSchema, options, 'Invalid deduplicate()');
  const { key: keyOf = (message) => message.messageId, ttl = 3_600_000, maxKeys = 100_000 } = options;
  const store = options.store ?? memoryStore(maxKeys);
  const mutex = new KeyedMutex();
  const claims = new WeakMap<Message, Claim>();

  /** Holds the key until the delivery's outcome is final, since a plug further out can still fail it. */
  const claim = (message: Message, delivery: DeliveryOwner, key: string): Claim => {
    const own: Claim = { turn: mutex.take(key), handled: false };
    claims.set(message, own);
    delivery.onOutcome((outcome) => {
      const succeeded = own.handled && outcome === 'ack' && message.error === undefined;
      return succeeded ? record(message, key).then(own.turn.release) : own.turn.release();
    });
    return own;
  };

  const record = async (message: Message, key: string): Promise<void> => {
    try {
      await store.add(key, ttl);
    } catch (error) {
      // Failing now would run a message again that has just succeeded.
      message.context.logger.warn(
        `${describeMessage(message)} succeeded, but its key was not recorded: ${reasonOf(error)}`,
      );
    }
  };

  const layer: Layer = (next) => async (message) => {
    const id = keyOf(message as Message<T>);
    const delivery = message.ownerOf(DeliveryOwner);
    if (id === undefined || id === null || id === '' || !delivery) return next(message);
    // A delivery that has timed out in an earlier plug has had its outcome, and would never let go of the key.
    message.throwIfAborted();
    const key = stringifyJson([message.queue, id]);
    const own = claims.get(message) ?? claim(message, delivery, key);
    await own.turn.ready;
    delivery.duplicate = await store.has(key);
    if (delivery.duplicate) return;
    // It may have timed out or lost its channel while it waited, and is then coming again.
    message.throwIfAborted();
    await next(message);
    own.handled = message.status === 'ack';
  };
  return plugFrom((next, context) => {
    if (!context.outgoing) return layer(next, context);
    throw new ConfigError('deduplicate() is for incoming routes. Remove it from the outgoing one.');
  });
}

function memoryStore(maxKeys: number): DeduplicationStore {
  const expiries = new Map<string, number>();
  // Kept between evictions: a new iterator would step over every deleted entry again.
  let oldestFirst: Iterator<string, undefined> | undefined;
  return {
    has: (key) => (expiries.get(key) ?? 0) > Date.now(),
    add(key, ttl) {
      // An iterator that stands still keeps alive every table that the map has outgrown.
      if (expiries.delete(key)) oldestFirst = undefined;
      expiries.set(key, Date.now() + ttl);
      if (expiries.size > maxKeys) expiries.delete((oldestFirst ??= expiries.keys()).next().value!);
    },
  };
}
