export const QUEUE = 'chaos';

export const FIRST_PARKED = 7;

/** One message in a thousand has to end up parked, and one in a hundred needs a retry. */
export const failsAlways = (id) => id % 1000 === FIRST_PARKED;
export const failsOnce = (id) => id % 100 === 3;
