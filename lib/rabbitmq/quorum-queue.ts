/**
 * A channel lets this many commands be under way to a quorum queue. The channel sends further commands in no order,
 * and forgets them when it closes.
 */
const PENDING_COMMANDS = 32;

/** A channel that closes has surely passed on this many acks and nacks. */
export const ANSWERS_SURELY_SENT = PENDING_COMMANDS / 2;

/** Two bursts of this many commands can overlap, and still stay below the limit. */
export const QUORUM_BURST = PENDING_COMMANDS / 2 - 1;

/** One nack keeps the order of at most this many messages of one consumer. */
export const LONGEST_ORDERED_NACK = 32;

/** As high as a limit goes. Unlike -1 it means the same to every version, and it keeps requeued messages in order. */
export const NO_DELIVERY_LIMIT = 2 ** 31 - 1;

/**
 * What a quorum queue needs to pass from one consumer to the next. By default it drops a message at its twentieth
 * hand-over, and on RabbitMQ 4.3 it waits a minute when the node of its active consumer dies.
 */
export const HAND_OVER_ARGUMENTS: Readonly<Record<string, number>> = {
  'x-delivery-limit': NO_DELIVERY_LIMIT,
  'x-consumer-disconnected-timeout': 5000,
};

/** The arguments of a queue that one consumer at a time is to read, with a quick and safe hand-over. */
export function singleActiveArguments(queueType: string): Record<string, number | boolean> {
  return { 'x-single-active-consumer': true, ...(queueType === 'quorum' && HAND_OVER_ARGUMENTS) };
}

/**
 * How many milliseconds to leave a deleted queue alone. If it is back before RabbitMQ 3.10 has cancelled its consumers,
 * they stay without a cancel, and the messages that they are given never arrive.
 */
export const CANCELS_SENT_WITHIN = 1000;
