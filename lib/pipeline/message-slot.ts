import type { Message } from './message.js';

/** A value for each message, which ends with it. A `WeakMap` would do the same, at a cost to every garbage collection. */
export class MessageSlot<T> {
  private readonly key = Symbol('slot');

  get(message: Message): T | undefined {
    return (message.assigns as Record<symbol, T | undefined>)[this.key];
  }

  set(message: Message, value: T): void {
    (message.assigns as Record<symbol, T>)[this.key] = value;
  }
}
