import type { Outbox } from '../database/outbox/outbox.js';
import type { StuckRow } from './api.js';
import { shown } from './shown.js';

export const MOST_STUCK_ROWS = 50;

/** The oldest rows that the broker has refused. Their bodies and headers stay in the database. */
export async function stuckRows(outbox: Outbox): Promise<StuckRow[]> {
  const rows = await outbox.list({ refused: true, limit: MOST_STUCK_ROWS });
  return rows.map(({ id, route, exchange, routingKey, properties, createdAt, attempts, error = '' }) => ({
    id,
    route: shown(route),
    destination: shown(exchange ? `${exchange}, key ${routingKey}` : routingKey, 600),
    messageId: properties.messageId && shown(properties.messageId),
    createdAt: createdAt.toISOString(),
    attempts,
    error: shown(error, 1000),
  }));
}
