import { randomBytes } from 'node:crypto';

/** A queue or exchange name that no other test, and no earlier run on the same broker, has used. */
export function uniqueName(prefix = 'test') {
  return `${prefix}-${randomBytes(6).toString('hex')}`;
}
