import * as v from 'valibot';
import { MOST_PARTITIONS } from '../config/schemas.js';

/** An announcement for 2,000 queues fits. Anything larger is not read. */
const MOST_BYTES = 512 * 1024;

const text = v.pipe(v.string(), v.maxLength(255));
const whole = (least: number, most: number): v.GenericSchema<number> =>
  v.pipe(v.number(), v.integer(), v.minValue(least), v.maxValue(most));

const queueSchema = v.object({
  queue: text,
  state: v.picklist(['starting', 'consuming', 'reconnecting', 'paused', 'tripped', 'probing', 'stopped']),
  /** Whether it takes a share of the queue's partitions and of a shared limit. */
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
    /** The next one follows within this many milliseconds. */
    interval: whole(1, 600_000),
    /** Its sender has just joined, and asks the others to introduce themselves. */
    isNew: v.boolean(),
    queues: v.array(queueSchema),
  }),
  v.object({ kind: v.literal('gone'), id }),
  /** It names no pause: the broker has those, and each instance looks there. */
  v.object({ kind: v.literal('pause'), queue: text }),
]);

/** What instances tell each other. */
export type Announcement = v.InferOutput<typeof announcementSchema>;
export type Presence = Extract<Announcement, { kind: 'here' }>;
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
