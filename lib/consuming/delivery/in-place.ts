import type { Log } from '../../common/log.js';
import { quote } from '../../common/text.js';
import { sleep } from '../../common/waiting.js';
import type { ConsumerSession } from '../consumer/session.js';
import type { FlowControl } from '../flow/flow-control.js';
import { MOST_WAITING_BYTES } from '../flow/key-order.js';
import type { TrackedDelivery } from './delivery.js';

const CHECK_INTERVAL = 1000;

/** Holds deliveries in this process until their next run. They stay unacked, and later ones of their key wait. */
export class InPlaceWaits {
  /** Each has the function that ends its wait. */
  private readonly waiting = new Map<TrackedDelivery, () => void>();

  constructor(
    private readonly flow: FlowControl,
    private readonly log: Log,
  ) {}

  get size(): number {
    return this.waiting.size;
  }

  /** Resolves after `ms`, or when the delivery's session retires. */
  async wait(delivery: TrackedDelivery, ms: number): Promise<void> {
    const { session } = delivery;
    const due = performance.now() + ms;
    const ended = new AbortController();
    const end = (): void => ended.abort();
    if (!session.live) return;
    session.retired.addEventListener('abort', end);
    this.waiting.set(delivery, end);
    // Even a wait of 0 lets the event loop go round.
    do {
      await sleep(Math.max(0, Math.min(Math.ceil(due - performance.now()), CHECK_INTERVAL)), ended.signal);
      const blockage = ms >= CHECK_INTERVAL && this.blockageOf(session);
      if (blockage)
        this.log.trouble(`blocked ${session.queue}`, `On ${quote(session.queue)}, ${blockage}.`, 'warn');
    } while (performance.now() < due && !ended.signal.aborted);
    this.waiting.delete(delivery);
    session.retired.removeEventListener('abort', end);
  }

  /** Ends the waits that have begun. */
  skip(): void {
    for (const end of this.waiting.values()) end();
  }

  /** Whether nothing of the session can start before a wait has ended. */
  holdsUp(session: ConsumerSession): boolean {
    const own = [...this.waiting.keys()].filter((delivery) => delivery.session === session);
    if (own.length === 0 || session.running > 0) return false;
    const keys = new Set(own.map(({ key }) => key));
    // A delivery that has failed before its key was read may have any key.
    const holdsAllKeys = own.some(({ isKeyUnread }) => isKeyUnread);
    const isBehind = ({ key, isKeyUnread }: TrackedDelivery): boolean =>
      key === undefined ? isKeyUnread && holdsAllKeys : keys.has(key);
    return this.decodedOf(session).every((one) => this.waiting.has(one) || isBehind(one));
  }

  /** Names the key that keeps all others of the session from running while it waits for a retry, if one does. */
  blockageOf(session: ConsumerSession): string | undefined {
    const isCrowded = this.flow.isCrowded(session);
    if ((session.unsettled.size < session.prefetch && !isCrowded) || !this.holdsUp(session)) return undefined;
    if (this.decodedOf(session).some((one) => one.isKeyUnread && this.waiting.has(one)))
      return 'a message that has failed before its key was read waits for a retry in place, so no key can run. Mend orderBy, or the schema or plug before it';
    const counts = new Map<unknown, number>();
    for (const { key } of this.decodedOf(session)) counts.set(key, (counts.get(key) ?? 0) + 1);
    const [key, count] = [...counts].reduce((most, entry) => (entry[1] > most[1] ? entry : most));
    const whose = key === undefined ? 'that have no key' : `of the key ${quote(String(key as string))}`;
    const waiting = `${count} message(s) ${whose} wait for a retry in place`;
    if (isCrowded)
      return `${waiting}, and the waiting bodies take ${MOST_WAITING_BYTES / 2 ** 20} MiB, so no other key can run. Shorten the waits of retry`;
    return `${waiting}, and the prefetch of ${session.prefetch} is full, so no other key can run. Raise prefetch`;
  }

  /** The deliveries of the session that have been decoded, or have room to be. */
  private decodedOf(session: ConsumerSession): TrackedDelivery[] {
    const all = session.unsettled.toArray();
    return this.flow.isCrowded(session) ? all.filter((one) => one.prepared || this.waiting.has(one)) : all;
  }
}
