import { AsyncResource } from 'node:async_hooks';

// Made as the module loads, before any request has a context. No user's code ever runs in it, so it stays empty.
const ROOT = new AsyncResource('AmqpRoot');

/** A scope with the async context of the code that is running. */
export function currentScope(): AsyncResource {
  return new AsyncResource('AmqpScope');
}

/** A scope in which no `AsyncLocalStorage` has a store, and whose stores reach no other. */
export function emptyScope(): AsyncResource {
  return ROOT.runInAsyncScope(currentScope);
}
