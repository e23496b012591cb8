import type { MessageHandler } from '@nestjs/microservices';
import { quote } from '../common/text.js';
import type { Message } from '../pipeline/message.js';
import { PermanentError } from '../protocol/errors.js';
import { topicMatches, topicWords } from '../protocol/topic.js';
import type { AmqpServerOptions } from './options.js';

/** The part of Nest's `Server` that knows the app's handlers. */
export interface Handlers {
  getHandlers(): Map<string, MessageHandler>;
  getHandlerByPattern(pattern: string): MessageHandler | null;
}

/** No routing key is longer, and matching takes a step for each word. */
const LONGEST_KEY = 255;

/** Finds the handler of a pattern by Nest's rules: an exact one, else the first registered wildcard that fits. */
export class PatternTable {
  constructor(
    private readonly handlers: Handlers,
    private readonly options: AmqpServerOptions,
    /** The server's exchange, under its name on the broker. */
    private readonly exchange: string,
  ) {}

  get patterns(): string[] {
    return Array.from(this.handlers.getHandlers().keys(), String);
  }

  find(pattern: string): MessageHandler | undefined {
    const exact = this.handlers.getHandlerByPattern(pattern) ?? undefined;
    return exact ?? (this.options.wildcards ? this.findWildcard(pattern) : undefined);
  }

  /** Throws the `PermanentError` that parks a message which no handler may get. */
  choose(pattern: string | undefined, message: Message): MessageHandler {
    const handler = pattern === undefined ? undefined : this.find(pattern);
    if (handler && !this.bypassesBindings(handler, message)) return handler;
    const why = handler
      ? `The pattern ${quote(pattern!)} and the routing key ${quote(message.routingKey)} name different handlers.`
      : pattern === undefined
        ? 'The message has no pattern. To read messages of other senders, give the server a deserializer.'
        : `No handler takes the pattern ${quote(pattern)}.`;
    throw new PermanentError(why, { code: 'NO_HANDLER' });
  }

  private findWildcard(key: string): MessageHandler | undefined {
    for (const [pattern, handler] of this.handlers.getHandlers()) {
      if (matches(String(pattern), key)) return handler;
    }
    return undefined;
  }

  /** Topic permissions are checked against the routing key, so the body must not choose another handler. */
  private bypassesBindings(handler: MessageHandler, { exchange, routingKey }: Message): boolean {
    const { wildcards, exchangeType = 'topic', routingKey: ownKey } = this.options;
    if (!wildcards || exchange !== this.exchange || !['topic', 'direct'].includes(exchangeType)) return false;
    if (ownKey && matches(ownKey, routingKey)) return false;
    return handler !== (this.handlers.getHandlers().get(routingKey) ?? this.findWildcard(routingKey));
  }
}

function matches(pattern: string, key: string): boolean {
  return key.length <= LONGEST_KEY && topicMatches(topicWords(pattern), topicWords(key));
}
