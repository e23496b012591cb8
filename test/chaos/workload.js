export const QUEUE = 'chaos';

export const DEAD_LETTERS = `${QUEUE}.dead`;

export const FIRST_DELAYED = 5;
export const FIRST_PARKED = 7;

/** One message in a thousand has to end up parked, and one in a hundred needs a retry. */
export const failsAlways = (id) => id % 1000 === FIRST_PARKED;
export const failsOnce = (id) => id % 100 === 3;

/** One message in twenty is delayed, and one in twenty expires if it has to wait. */
export const delayOf = (id) => (id % 20 === FIRST_DELAYED ? 1000 : undefined);
export const expirationOf = (id) => (id % 20 === 9 ? 300 : undefined);
