import { isPromiseLike, reasonOf } from './thrown.js';

function warn(error: unknown): void {
  process.emitWarning(`An AMQP listener threw: ${reasonOf(error)}`, { code: 'AMQP_LISTENER_THREW' });
}

/** Calls a user's function from the read loop: whatever it throws becomes a process warning. */
export function callSafely<Args extends unknown[]>(
  listener: (...args: Args) => unknown,
  ...args: Args
): void {
  try {
    const result = listener(...args);
    if (isPromiseLike(result)) result.then(undefined, warn);
  } catch (error) {
    warn(error);
  }
}

/** Where a part reports what happens. */
export interface EventSink<Event> {
  /** Events that are frequent and never logged are built only if this is true. */
  readonly observed: boolean;
  readonly emit: (event: Event) => void;
}

/** A typed event source whose listeners cannot break it. */
export class Emitter<Events extends { [Name in keyof Events]: unknown[] }> {
  private readonly listeners = new Map<keyof Events, readonly unknown[]>();

  /** Adds a listener and returns the function that removes it. */
  on<Name extends keyof Events>(event: Name, listener: (...args: Events[Name]) => unknown): () => void {
    this.listeners.set(event, [...(this.listeners.get(event) ?? []), listener]);
    return () => this.off(event, listener);
  }

  /** Removes a listener. */
  off<Name extends keyof Events>(event: Name, listener: (...args: Events[Name]) => unknown): void {
    const rest = this.listeners.get(event)?.filter((other) => other !== listener);
    if (rest?.length) this.listeners.set(event, rest);
    else this.listeners.delete(event);
  }

  /** @internal */
  hasListeners(event: keyof Events): boolean {
    return this.listeners.has(event);
  }

  /** @internal */
  emit<Name extends keyof Events>(event: Name, ...args: Events[Name]): void {
    const listeners = this.listeners.get(event);
    if (!listeners) return;
    for (const listener of listeners) {
      callSafely(listener as (...args: Events[Name]) => unknown, ...args);
    }
  }
}
