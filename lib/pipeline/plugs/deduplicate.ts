import { callback, checkOptions, optionsObject, wholeNumber } from '../../client/check-options.js';
import { reasonOf } from '../../client/thrown.js';
import * as v from 'valibot';
import { describeMessage } from '../describe-message.js';
import type { Message } from '../message.js';
import { plugFrom, type Plug } from '../plug.js';
import { Turns } from '../turns.js';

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
  const turns = new Turns();
  return plugFrom((next, { logger }) => (message) => {
    const id = keyOf(message as Message<T>);
    if (id === undefined || id === null || id === '') return next(message);
    const key = JSON.stringify([message.queue, id]);
    return turns.run(key, async () => {
      if (await store.has(key)) return;
      await next(message);
      if (message.status !== 'ack') return;
      try {
        await store.add(key, ttl);
      } catch (error) {
        // Failing now would run a message again that has just succeeded.
        logger.warn(
          `${describeMessage(message)} succeeded, but its key was not recorded: ${reasonOf(error)}`,
        );
      }
    });
  });
}

function memoryStore(maxKeys: number): DeduplicationStore {
  const expiries = new Map<string, number>();
  // One iterator for good: a new one would step over every deleted entry again.
  const oldestFirst = expiries.keys();
  return {
    has: (key) => (expiries.get(key) ?? 0) > Date.now(),
    add(key, ttl) {
      expiries.delete(key);
      expiries.set(key, Date.now() + ttl);
      if (expiries.size > maxKeys) expiries.delete(oldestFirst.next().value!);
    },
  };
}
