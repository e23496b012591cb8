import * as v from 'valibot';
import { MOST_PARTITIONS } from '../config/schemas.js';

/** An announcement for 2,000 queues fits. Anything larger is not read. */
const MOST_BYTES = 1024 * 1024;

const text = v.pipe(v.string(), v.maxLength(255));
const whole = (least: number, most: number): v.GenericSchema<number> =>
  v.pipe(v.number(), v.integer(), v.minValue(least), v.maxValue(most));

const amount = v.pipe(v.number(), v.minValue(0), v.maxValue(Number.MAX_SAFE_INTEGER));

/** The counts run from the start of the subscription, so that a listener can work out rates over any time. */
const figuresSchema = v.object({
  /** The instance's own clock, in milliseconds. */
  at: amount,
  acked: amount,
  retried: amount,
  /** Parked or rejected. */
  abandoned: amount,
  duplicates: amount,
  expired: amount,
  /** The handler calls that have ended, and the milliseconds that all calls have taken. */
  calls: amount,
  busy: amount,
  running: amount,
  /** Waiting for a retry in place. */
  inPlace: amount,
  prefetched: amount,
  /** What keeps more messages from starting now. */
  limit: v.optional(v.picklist(['concurrency', 'rate', 'key', 'breaker'])),
});

const sketchSchema = v.object({
  exchanges: v.array(v.object({ name: text, type: v.optional(text) })),
  queues: v.array(text),
  bindings: v.array(
    v.object({ source: text, type: v.picklist(['queue', 'exchange']), destination: text, routingKey: text }),
  ),
  handlers: v.array(
    v.object({
      name: v.string(),
      queue: text,
      types: v.array(text),
      temporary: v.optional(v.object({ exchange: text, routingKeys: v.array(text) })),
    }),
  ),
  /** Where the app publishes. A key that depends on the message is left out. */
  targets: v.array(v.object({ exchange: text, routingKey: v.optional(text) })),
});

export const MOST_RETRY_WAITS = 50;

const queueSchema = v.object({
  queue: text,
  state: v.picklist(['starting', 'consuming', 'reconnecting', 'paused', 'tripped', 'probing', 'stopped']),
  reason: v.optional(text),
  temporary: v.optional(v.boolean()),
  /** The waits of the queue's retry queues. */
  retryWaits: v.optional(v.pipe(v.array(whole(0, 2 ** 32)), v.maxLength(MOST_RETRY_WAITS))),
  figures: v.optional(figuresSchema),
  /** Whether the instance takes a share of the queue's partitions and of a shared limit. */
  takesShare: v.boolean(),
  partitionCount: v.optional(whole(1, MOST_PARTITIONS)),
  partitions: v.optional(v.pipe(v.array(whole(0, MOST_PARTITIONS - 1)), v.maxLength(MOST_PARTITIONS))),
});

const id = v.pipe(v.string(), v.regex(/^[\w-]{1,64}$/));

const announcementSchema = v.variant('kind', [
  v.object({
    kind: v.literal('here'),
    id,
    appName: text,
    host: text,
    pid: whole(0, 2 ** 32),
    /** The instance's next `here` follows within this many milliseconds. */
    interval: whole(1, 600_000),
    /** The sender has just joined, and asks the other instances to introduce themselves. */
    isNew: v.boolean(),
    queues: v.array(queueSchema),
  }),
  v.object({ kind: v.literal('gone'), id }),
  /**
   * Asks each instance to check whether the queue is paused. The pause itself is stored on the broker, not in this
   * message.
   */
  v.object({ kind: v.literal('pause'), queue: text }),
  /** An operator also ends the pauses that instances have begun by themselves. */
  v.object({ kind: v.literal('resume'), queue: text }),
  /** An operator cancels a replay or a deletion, which may run in any instance. */
  v.object({ kind: v.literal('cancel'), job: text }),
  /** The instance `id` asks for the receiver's sketch. */
  v.object({ kind: v.literal('ask'), id }),
  v.object({ kind: v.literal('sketch'), id, sketch: sketchSchema }),
]);

/** What instances tell each other. */
export type Announcement = v.InferOutput<typeof announcementSchema>;
export type Presence = Extract<Announcement, { kind: 'here' }>;
export type Figures = v.InferOutput<typeof figuresSchema>;
/** The ways of one app's messages, from its publishes to its handlers. */
export type Sketch = v.InferOutput<typeof sketchSchema>;
export type AnnouncedQueue = v.InferOutput<typeof queueSchema>;

/** Anyone who may write to the exchange can send anything, so what does not fit is ignored. */
export function readAnnouncement(body: Buffer): Announcement | undefined {
  if (body.length === 0 || body.length > MOST_BYTES) return undefined;
  try {
    return v.parse(announcementSchema, JSON.parse(body.toString()), { abortEarly: true });
  } catch {
    return undefined;
  }
}
