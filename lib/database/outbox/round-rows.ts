import type { Row } from '../sql-client.js';

const PART_ROWS = 400;

/** The first rows whose `size` fits. The very first is taken whatever its size. */
export function rowsWithin(rows: readonly Row[], mostBytes: number): Row[] {
  let bytes = 0;
  return rows.filter(({ size }, index) => {
    bytes += Number(size);
    return bytes <= mostBytes || index === 0;
  });
}

/** The ids of the rows, in parts. A row joins the part that has the first row of its key, whose `hash` it shares. */
export function partsOf(rows: readonly Row[]): number[][] {
  const parts: number[][] = [];
  const partOfKey = new Map<number, number[]>();
  for (const { id, hash } of rows) {
    const key = hash === null ? undefined : Number(hash);
    let part = key === undefined ? undefined : partOfKey.get(key);
    if (!part) {
      if ((parts.at(-1)?.length ?? Infinity) >= PART_ROWS) parts.push([]);
      part = parts.at(-1)!;
    }
    if (key !== undefined) partOfKey.set(key, part);
    part.push(Number(id));
  }
  return parts;
}
