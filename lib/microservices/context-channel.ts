import type { Log } from '../common/log.js';
import { quote } from '../common/text.js';
import { ConfigError } from '../protocol/errors.js';
import type { RawMessage } from './raw-message.js';

/** What a handler's call on the channel asks for. */
export type Decision = 'ack' | 'retry' | 'reject';

/** The methods of amqplib's channel that the stand-in refuses, by what to do in their place. */
const REFUSED = {
  'Publish with a ClientProxy or with Broker.publish': ['publish', 'sendToQueue', 'waitForConfirms'],
  'Use queueOptions, or the topology of AmqpModule': [
    ...['assertQueue', 'deleteQueue', 'bindQueue', 'unbindQueue'],
    ...['assertExchange', 'checkExchange', 'deleteExchange', 'bindExchange', 'unbindExchange'],
  ],
  'Use Broker.queue': ['checkQueue', 'purgeQueue', 'get'],
  'Use Broker.subscribe, Broker.subscription or prefetchCount': ['consume', 'cancel', 'recover', 'prefetch'],
  'The server looks after its channel; use its status and on()': [
    ...['close', 'on', 'once', 'off', 'addListener', 'removeListener'],
  ],
};

/** What `RmqContext.getChannelRef()` returns: the settling calls of amqplib's channel, for one consumer. */
export class ContextChannel {
  readonly #open = new Map<number, (decision: Decision) => void>();
  readonly #queue: string;
  readonly #manual: boolean;
  readonly #log: Log;

  constructor(queue: string, manual: boolean, log: Log) {
    this.#queue = queue;
    this.#manual = manual;
    this.#log = log;
    for (const [advice, names] of Object.entries(REFUSED)) {
      for (const name of names) Object.defineProperty(this, name, refusing(name, advice));
    }
  }

  /** Calls `decide` at the first call that covers this tag. The function that is returned ends the wait. */
  expect(tag: number, decide: (decision: Decision) => void): () => void {
    this.#open.set(tag, decide);
    return () => void this.#open.delete(tag);
  }

  ack(message: RawMessage, allUpTo = false): void {
    this.#settle('ack', 'ack', tagOf('ack', message), allUpTo);
  }

  nack(message: RawMessage, allUpTo = false, requeue = true): void {
    this.#settle('nack', requeue ? 'retry' : 'reject', tagOf('nack', message), allUpTo);
  }

  reject(message: RawMessage, requeue = true): void {
    this.#settle('reject', requeue ? 'retry' : 'reject', tagOf('reject', message), false);
  }

  ackAll(): void {
    this.#settle('ackAll', 'ack', Infinity, true);
  }

  nackAll(requeue = true): void {
    this.#settle('nackAll', requeue ? 'retry' : 'reject', Infinity, true);
  }

  /** Only messages that a handler has been given are open, so no call settles one that has not run. */
  #settle(method: string, decision: Decision, tag: number, allUpTo: boolean): void {
    const tags = allUpTo ? [...this.#open.keys()].filter((open) => open <= tag) : [tag];
    if (!this.#manual) {
      this.#warn(
        method,
        'the server has noAck: true, so the result of the handler decides. Set noAck: false',
      );
    } else if (tag !== Infinity && !this.#open.has(tag)) {
      this.#warn(
        method,
        'the message was settled already, by an earlier call, a throw, a timeout or a lost channel',
      );
    }
    for (const one of tags) {
      this.#open.get(one)?.(decision);
      this.#open.delete(one);
    }
  }

  #warn(method: string, why: string): void {
    const line = `channel.${method}() for a message from ${quote(this.#queue)} has no effect: ${why}.`;
    this.#log.trouble(line, line, 'warn');
  }
}

function tagOf(method: string, message: RawMessage | undefined): number {
  const tag = message?.fields?.deliveryTag;
  if (typeof tag === 'number') return tag;
  throw new ConfigError(`channel.${method}() takes the result of context.getMessage().`);
}

function refusing(name: string, advice: string): PropertyDescriptor {
  const value = (): never => {
    throw new ConfigError(
      `The channel of AmqpServer cannot do ${name}(). It only settles messages. ${advice}.`,
    );
  };
  return { value, writable: true, configurable: true };
}
