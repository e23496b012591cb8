import { createHash } from 'node:crypto';
import { crc32 } from 'node:zlib';

/** The partition of a key. Messages wait in partitions across upgrades, so this must not change. */
export function partitionOf(key: string, count: number): number {
  // The checksum's own low bits follow the last characters too closely.
  return (Math.imul(crc32(key), 0x9e3779b1) >>> 8) % count;
}

/**
 * The partitions that fall to `self`. Each goes to the instance that ranks it highest and still has room, so every
 * instance works out the same even shares from the same list, and few partitions move when the list changes.
 */
export function partitionsOf(
  self: string,
  instances: readonly string[],
  queue: string,
  count: number,
): number[] {
  const claims = instances.flatMap((id) => {
    const ranks = createHash('shake128', { outputLength: count * 4 })
      .update(`${id} ${queue}`)
      .digest();
    return Array.from({ length: count }, (_, partition) => ({
      id,
      partition,
      rank: ranks.readUInt32BE(partition * 4),
    }));
  });
  claims.sort((a, b) => b.rank - a.rank || a.partition - b.partition || (a.id < b.id ? -1 : 1));
  const share = Math.floor(count / instances.length);
  let spare = count % instances.length;
  const owned = new Map(instances.map((id) => [id, [] as number[]]));
  const taken = new Set<number>();
  for (const { id, partition } of claims) {
    const own = owned.get(id)!;
    if (taken.has(partition) || own.length > share || (own.length === share && spare === 0)) continue;
    if (own.length === share) spare--;
    own.push(partition);
    taken.add(partition);
  }
  return (owned.get(self) ?? []).sort((a, b) => a - b);
}
