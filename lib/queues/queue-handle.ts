import * as v from 'valibot';
import { withChannel } from '../client/with-channel.js';
import { callback, checkOptions, optionsObject, refuse, wholeNumber } from '../client/check-options.js';
import type { Delivery } from '../client/delivery.js';
import { quote } from '../common/text.js';
import { overlay, type PublishOptions } from '../config/route-options.js';
import type { Message } from '../pipeline/message.js';
import type { Plug } from '../pipeline/plug.js';
import { ConfigError } from '../protocol/errors.js';
import { movedCopy } from './copies.js';
import { notFound, queueExists } from './counting.js';
import { readerFor } from './reader.js';
import { Removal, type RemovalOptions, type Verdict } from './removal.js';
import { Replay, type Edit } from './replay.js';
import { ResolvedQueue, type QueueAccess } from './resolved-queue.js';
import { Scan } from './scan.js';

/** Options of `broker.queue`. */
export interface QueueHandleOptions {
  /**
   * Allow looking at a quorum queue, where each look can count towards a message's delivery limit and
   * `maxDeliveries`. The error queues that this library declares do not need it.
   * @default false
   */
  spendDeliveries?: boolean;
}

type Predicate<T> = (message: Message<T>) => unknown;

const handleSchema = optionsObject({ spendDeliveries: v.boolean() });
const removalSchema = optionsObject({
  limit: wholeNumber(0),
  signal: v.instance(AbortSignal),
  onProgress: callback,
});

/**
 * Looks into a queue and changes what it holds. Each call sees the messages that are ready when it starts, and
 * hides the messages that it has read from everyone else until it ends. A call therefore locks the queue, also across
 * processes.
 *
 * A message that cannot be decoded has its bytes as `body`, and the reason as `error`.
 */
export class QueueHandle<T = unknown> implements AsyncIterable<Message<T>> {
  // Truly private, so that logging a handle does not print the whole broker.
  readonly #access: QueueAccess;
  readonly #route: string;
  readonly #options: QueueHandleOptions;

  /** @internal */
  constructor(access: QueueAccess, route: string, options: QueueHandleOptions = {}) {
    if (typeof route !== 'string' || route === '' || Buffer.byteLength(route) > 255)
      throw new ConfigError(
        'A queue handle needs the name of a queue or an incoming route, of 1 to 255 bytes.',
      );
    checkOptions(handleSchema, options, `Invalid options of queue(${quote(route)})`);
    this.#access = access;
    this.#route = route;
    this.#options = options;
  }

  /** The queue's name on the broker. */
  get name(): string {
    return this.resolve().queue;
  }

  /** The queue in which this one's failed messages are parked. It counts as empty until the first is. */
  get errors(): ErrorQueueHandle<T> {
    return new ErrorQueueHandle(this.#access, this.#route, this.#options);
  }

  /** Publishes to this queue alone, and resolves when the broker has the message. */
  async push(body: T, options?: Omit<PublishOptions<T>, 'exchange' | 'to'>): Promise<Message<T>> {
    const { access, route, from, queue, options: incoming } = this.resolve();
    const { contentType, envelope, pattern } = incoming;
    const call = overlay<PublishOptions>({ contentType, envelope, pattern }, options as PublishOptions);
    Object.assign(call, { exchange: '', to: from });
    // No name maps to an error queue or a temporary one, so a plug has to set the address.
    if (access.naming(from, 'queue') !== queue) {
      const address: Plug = (message, next) => next(Object.assign(message, { routingKey: queue }));
      call.pipeThrough = [address, ...(access.publisher.pipeline(route, call).options.pipeThrough ?? [])];
    }
    return (await access.transactions.publish(route, body, call)) as Message<T>;
  }

  /** Removes the first message and resolves with it, or with `undefined`. From then on only the caller has it. */
  async pop(): Promise<Message<T> | undefined> {
    const resolved = this.resolve();
    const scan = await Scan.open(resolved, { mayCount: true, withoutLock: true });
    try {
      const delivery = await scan.next();
      if (!delivery) return undefined;
      if (delivery.bodySkipped) throw delivery.error!;
      const message = await readerFor<T>(resolved)(delivery, scan);
      scan.remove(delivery.deliveryTag);
      return message;
    } finally {
      await scan.close();
    }
  }

  /** The first message, which stays in the queue. */
  peek(): Promise<Message<T> | undefined> {
    return this.at(0);
  }

  /** How many messages are ready. Those that a consumer or a look holds are not counted. */
  async size(): Promise<number> {
    const resolved = this.resolve();
    return (await resolved.count(await resolved.connect())).messageCount;
  }

  /** @internal Like `size`, but first waits for the queue's lock, so that no look holds any message. */
  async sizeUnderLock(signal: AbortSignal): Promise<number> {
    const resolved = this.resolve();
    const connection = await resolved.connect();
    const unlock = await resolved.lock(connection, signal);
    try {
      return (await resolved.count(connection)).messageCount;
    } finally {
      await unlock();
    }
  }

  /** @internal Removes the oldest messages for good, and reads none of them. */
  deleteOldest(options: RemovalOptions): Promise<number> {
    return this.remove(this.resolve(), 'deleted', undefined, options, () => 'delete');
  }

  /** Every message, in one array. For a long queue, iterate instead. */
  all(): Promise<Message<T>[]> {
    return this.slice();
  }

  /** The messages from `start` up to but not including `end`. As with an array, a negative index counts from the end. */
  async slice(start = 0, end = Infinity): Promise<Message<T>[]> {
    checkIndex(start);
    if (end !== Infinity) checkIndex(end);
    return this.#collect((total) => [start < 0 ? total + start : start, end < 0 ? total + end : end]);
  }

  /** The message at `index`. A negative index counts from the end. */
  async at(index: number): Promise<Message<T> | undefined> {
    checkIndex(index);
    const [message] = await this.#collect((total) => {
      const start = index < 0 ? total + index : index;
      return [start, start + 1];
    });
    return message;
  }

  /** Goes through the messages one at a time. They are all back in the queue when the loop ends, however it ends. */
  [Symbol.asyncIterator](): AsyncIterator<Message<T>> {
    return this.#look(() => [0, Infinity]);
  }

  /** Removes the messages that `predicate` chooses, for good, and resolves with their number. */
  async delete(predicate: Predicate<T>, options: RemovalOptions = {}): Promise<number> {
    if (typeof predicate !== 'function')
      throw new ConfigError('delete() needs a function that chooses messages. To delete all, call clear().');
    return this.remove(this.resolve(), 'deleted', predicate, options, () => 'delete');
  }

  /** Removes every ready message, for good, and resolves with their number. */
  async clear(): Promise<number> {
    const resolved = this.resolve();
    const connection = await resolved.connect();
    const unlock = await resolved.lock(connection);
    try {
      const { messageCount } = await resolved.count(connection);
      if (resolved.parked && messageCount === 0) return 0;
      await resolved.readableType(connection);
      return await withChannel(connection, (channel) => channel.purgeQueue(resolved.queue));
    } finally {
      await unlock();
    }
  }

  /**
   * Moves all messages, or those that `predicate` chooses, to a queue that exists, and resolves with their number.
   * Each is removed only when the broker has its copy, so a crash can duplicate messages but not lose them.
   */
  async moveTo(
    target: string | Pick<QueueHandle, 'name'>,
    predicate?: Predicate<T>,
    options: RemovalOptions = {},
  ): Promise<number> {
    const resolved = this.resolve();
    const handle = target instanceof QueueHandle ? target : new QueueHandle(this.#access, target as string);
    const to = handle.resolve();
    if (to.access !== resolved.access)
      throw new ConfigError(`Cannot move messages to ${quote(to.queue)}: it is a handle of another broker.`);
    if (to.queue === resolved.queue) throw new ConfigError(`Cannot move ${quote(to.queue)} to itself.`);
    if (!(await queueExists(await resolved.connect(), to.queue))) throw notFound(to.queue);
    return this.remove(resolved, 'moved', predicate, options, (delivery) =>
      movedCopy(delivery, resolved, to),
    );
  }

  /** @internal Found anew for each call, because routes and temporary queues come and go. */
  protected resolve(parked = false): ResolvedQueue {
    return new ResolvedQueue(this.#access, this.#route, parked);
  }

  /** @internal */
  protected async remove(
    resolved: ResolvedQueue,
    verb: 'deleted' | 'moved' | 'replayed',
    predicate: Predicate<T> | undefined,
    options: RemovalOptions,
    judge: (delivery: Delivery, scan: Scan) => Verdict | Promise<Verdict>,
  ): Promise<number> {
    const where = `Invalid call on queue ${quote(resolved.queue)}`;
    if (predicate !== undefined && typeof predicate !== 'function')
      refuse(where, ['the predicate must be a function.']);
    checkOptions(removalSchema, options, where);
    const read = readerFor<T>(resolved);
    const mayCount = !predicate || this.#options.spendDeliveries === true;
    return new Removal(resolved, verb, options).run(mayCount, async (delivery, scan) =>
      !predicate || (await predicate(await read(delivery, scan))) ? judge(delivery, scan) : 'keep',
    );
  }

  async #collect(range: (total: number) => [number, number]): Promise<Message<T>[]> {
    const messages = [];
    for await (const message of this.#look(range)) messages.push(message);
    return messages;
  }

  async *#look(range: (total: number) => [number, number]): AsyncGenerator<Message<T>> {
    const resolved = this.resolve();
    const read = readerFor<T>(resolved);
    const scan = await Scan.open(resolved, { mayCount: this.#options.spendDeliveries === true });
    try {
      const [start, end] = range(scan.total);
      if (start >= Math.min(end, scan.total)) return;
      for (let index = 0; index < end; index++) {
        const delivery = await scan.next();
        if (!delivery) return;
        if (index >= start) yield await read(delivery, scan);
      }
    } finally {
      await scan.close();
    }
  }
}

/** The handle on an error queue. */
export class ErrorQueueHandle<T = unknown> extends QueueHandle<T> {
  /** Error queues have none of their own, so this is the same handle. */
  override get errors(): ErrorQueueHandle<T> {
    return this;
  }

  /**
   * Sends all parked messages, or those that `predicate` chooses, back to the queue they failed in and to no other,
   * with a fresh attempt count. Resolves with their number. A message that fails again is left for the next replay.
   * The call waits for room in a queue that has a length limit.
   *
   * @throws `QueueError` after replaying the others, if the queue of some is gone or is a stream. Those stay parked.
   */
  async replay(predicate?: Predicate<T>, options: RemovalOptions = {}): Promise<number> {
    return this.replayWith(undefined, predicate, options);
  }

  /** @internal Like `replay`, and each copy gets the changes of `edit`. */
  async replayWith(
    edit: Edit | undefined,
    predicate: Predicate<T> | undefined,
    options: RemovalOptions,
  ): Promise<number> {
    const resolved = this.resolve();
    const replay = new Replay(resolved, edit);
    const count = await this.remove(resolved, 'replayed', predicate, options, (delivery, { connection }) =>
      replay.judge(delivery, connection),
    );
    replay.assertComplete(count);
    return count;
  }

  /** @internal */
  protected override resolve(): ResolvedQueue {
    return super.resolve(true);
  }
}

function checkIndex(index: number): void {
  if (!Number.isInteger(index)) throw new ConfigError('An index into a queue must be a whole number.');
}
