import { randomUUID } from 'node:crypto';
import { RPC_TIMEOUT } from './wire.js';

/** Matches replies to requests, with a deadline each, for the clients that leave RPC to their users. */
export class PendingCalls {
  #calls = new Map();

  /** Calls `publish(correlationId, reject)` and resolves with the reply. */
  start(publish) {
    return new Promise((resolve, reject) => {
      const id = randomUUID();
      const timer = setTimeout(() => reject(new Error(`No reply to request ${id}`)), RPC_TIMEOUT);
      this.#calls.set(id, { resolve, timer });
      publish(id, reject);
    });
  }

  finish(id, reply) {
    const { resolve, timer } = this.#calls.get(id);
    this.#calls.delete(id);
    clearTimeout(timer);
    resolve(reply);
  }
}
