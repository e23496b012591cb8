export const QUEUE = 'entries';
export const PARTITIONS = 8;
export const KEYS = 24;
export const ATTEMPTS = 3;

/** A message is `{ key, n }`, numbered within its key. One in twenty needs a retry, and one in 200 has to end up parked. */
export const failsOnce = ({ key, n }) => (key + n) % 20 === 3;
export const failsAlways = ({ key, n }) => (key * 9 + n) % 200 === 0;
