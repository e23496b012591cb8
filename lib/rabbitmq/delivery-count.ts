import type { FieldTable } from '../protocol/field.js';
import type { Release } from './release.js';

/**
 * How often a quorum queue has counted a redelivered message against its delivery limit. After a nack, RabbitMQ 4.3
 * leaves a sender's own `x-delivery-count` as it was. Its own count is never above `x-acquired-count`.
 */
export function deliveryCountIn(headers: FieldTable = {}, release: Release): number {
  const { 'x-delivery-count': count, 'x-acquired-count': acquired } = headers;
  if (typeof count !== 'number') return 0;
  const sendersOwn = !release.countsNackAsDelivery && typeof acquired === 'number' && acquired < count;
  return sendersOwn ? 0 : count;
}
