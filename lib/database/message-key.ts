import { stringifyJson } from '../serialization/json.js';

export const KEY_KINDS = 'a string, a number, a bigint or a list of those';

/**
 * The text of a key, or undefined if the value is none. 7, 7n and '7' are the same key. Nothing else is taken,
 * because a promise or a `Map` would give every message the same text.
 */
export function keyText(key: unknown): string | undefined {
  if (!Array.isArray(key)) return isPart(key) && key !== '' ? String(key) : undefined;
  return key.length > 0 && key.every(isPart) ? stringifyJson(key.map(String)) : undefined;
}

function isPart(part: unknown): boolean {
  return typeof part === 'string' || typeof part === 'bigint' || Number.isFinite(part);
}
