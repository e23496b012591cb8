export const QUEUE = 'chaos';

/** One message in a thousand has to end up parked, and one in a hundred needs a retry. */
export const failsAlways = (id) => id % 1000 === 7;
export const failsOnce = (id) => id % 100 === 3;
