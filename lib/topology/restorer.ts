import { sleep } from '../common/waiting.js';
import type { Pool } from '../pool/pool.js';
import type { TopologyKeeper } from './keeper.js';
import { isLasting } from './topology.js';

/** Publishes can fail by the thousand, and for reasons that no declaration mends. */
const PAUSE_BETWEEN_RUNS = 1000;

interface Target {
  exchange: string;
  routingKey: string;
}

/** Nothing tells a client that an exchange or a binding was deleted, except a publish that finds no way. */
export function restoreWhenUnroutable(keeper: TopologyKeeper, pool: Pool, closed: AbortSignal): void {
  const due = new Map<string, Target>();
  let running = false;

  const run = async (): Promise<void> => {
    running = true;
    while (due.size > 0 && !closed.aborted) {
      for (const [key, target] of [...due]) {
        due.delete(key);
        // Without a connection there is nothing to do: the next one gets the whole topology.
        const { connection } = pool.publishers[0]!;
        if (!connection) continue;
        const failures = await keeper
          .restore(connection, pool.owner.connection, target)
          .catch((error: unknown) => [error]);
        // Once one binding of an exchange is back, no further publish would show that another is missing.
        if (!failures.every(isLasting)) due.set(key, target);
      }
      await sleep(PAUSE_BETWEEN_RUNS, closed);
    }
    running = false;
  };

  pool.on('unroutable', ({ exchange, routingKey }) => {
    const ours = exchange === '' ? keeper.topology.queue(routingKey) : keeper.topology.exchangeType(exchange);
    if (!ours || !keeper.mayDeclare) return;
    due.set(exchange === '' ? `queue ${routingKey}` : `exchange ${exchange}`, { exchange, routingKey });
    if (!running) void run();
  });
}
