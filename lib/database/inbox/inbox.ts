import { clearTimeout, setTimeout } from 'node:timers';
import type { Log } from '../../common/log.js';
import { quote } from '../../common/text.js';
import { reasonOf } from '../../common/thrown.js';
import { deferred, sleep } from '../../common/waiting.js';
import { deliveriesOf, deliveryOf, type TrackedDelivery } from '../../consuming/delivery/delivery.js';
import type { InboxLayers, InboxRoute } from '../../consuming/delivery/incoming-pipeline.js';
import { describeMessage } from '../../pipeline/describe-message.js';
import type { Message } from '../../pipeline/message.js';
import type { Layer } from '../../pipeline/plug.js';
import type { LongWaits } from '../long-waits.js';
import { keyText } from '../message-key.js';
import { checksumOf } from './claim-value.js';
import { noKey, twinIsRunning } from './errors.js';
import { InboxCall, NotBegun, type CallParts } from './inbox-call.js';
import { inboxId, type Entry } from './inbox-table.js';
import type { Places } from './places.js';

/** Keeps a route with short retry delays from spinning while the database is away. */
const PAUSE_AFTER_FAILURE = 1000;
/** A message that has waited for its twin may come back to another instance, so this one forgets the wait. */
const TWIN_MEMORY = 15_000;

export interface InboxParts extends CallParts {
  places: Places;
  log: Log;
  waits: LongWaits;
}

/** Runs each message's handler in a transaction that also records the message's id. */
export class Inbox {
  private readonly entries = new WeakMap<TrackedDelivery, Entry>();
  /** By queue: how to end the wait that health names while messages keep meeting their running twins. */
  private readonly twinWaits = new Map<string, { end: () => void; timer: NodeJS.Timeout }>();

  constructor(private readonly parts: InboxParts) {}

  layersFor(route: InboxRoute): InboxLayers {
    const { places, sql, begin, log } = this.parts;
    places.register(route.queue, route.hasStopped);
    if (sql.traits.inboxAdvice && !begin) log.warnOnce('inbox advice', sql.traits.inboxAdvice);
    return { identify: this.identify(route), transact: (timeLimit) => this.transact(route, timeLimit) };
  }

  private identify({ key: keyOf }: InboxRoute): Layer {
    return (next) => (message) => {
      const key = keyText(keyOf ? keyOf(message) : message.messageId);
      if (key === undefined) throw noKey(keyOf !== undefined);
      const delivery = deliveryOf(message);
      const entry = {
        id: inboxId(delivery.session.queue, key),
        checksum: checksumOf(delivery.received.body),
      };
      this.entries.set(delivery, entry);
      delivery.onOutcome((outcome) => {
        const overruled = delivery.facts.inbox === 'committed' && outcome !== 'ack' && outcome !== 'void';
        if (overruled) warnOfLateFailure(message);
      });
      return next(message);
    };
  }

  private transact(route: InboxRoute, timeLimit: Layer): Layer {
    return (next, context) => (message) => {
      // A timeout fails the attempt at once, though the place is taken until the transaction has ended.
      const result = deferred();
      const call = new InboxCall(this.parts, {
        message,
        handler: next,
        entries: new Map(deliveriesOf(message).map((delivery) => [delivery, this.entries.get(delivery)!])),
        handlerName: route.key && route.handler,
        timeout: route.timeout,
        watch: (running) => void timeLimit(() => running, context)(message)?.catch(result.reject),
      });
      this.runCall(route.queue, call).then(result.resolve, result.reject);
      return result.promise;
    };
  }

  private async runCall(queue: string, call: InboxCall): Promise<void> {
    const [first] = call.pending;
    const { retired } = first!.session;
    const isFromStream = first!.received.properties.headers?.['x-stream-offset'] !== undefined;
    while (await this.enter(queue, retired)) {
      const failure = await this.runInPlace(queue, call);
      if (!failure) return;
      const error = this.explain(queue, failure.cause);
      const metTwin = error !== failure.cause;
      if (!metTwin) await sleep(PAUSE_AFTER_FAILURE, retired);
      if (!isFromStream) return retryFreely(call.pending, error, metTwin);
      // A message from a stream cannot be retried, so it waits here.
      this.parts.log.trouble(
        `inbox ${queue}`,
        `The messages of ${quote(queue)} have to wait. ${reasonOf(error)}`,
        'warn',
      );
    }
    for (const delivery of call.pending) delivery.withdraw();
  }

  private enter(queue: string, retired: AbortSignal): Promise<boolean> {
    const { places, waits } = this.parts;
    const what = `A message of ${quote(queue)} has been waiting for a place among the inbox's transactions`;
    return waits.during(what, places.enter(queue, retired), () => places.heldBy(queue) === 0);
  }

  /** Resolves with the failure if the handler could not begin. */
  private async runInPlace(queue: string, call: InboxCall): Promise<NotBegun | undefined> {
    const { places, waits } = this.parts;
    try {
      await waits.during(`An inbox transaction of ${quote(queue)} has been running or waiting`, call.run());
      return undefined;
    } catch (error) {
      if (error instanceof NotBegun) return error;
      throw error;
    } finally {
      places.leave(queue);
    }
  }

  /** A lock's timeout during the claim means that a twin is running. */
  private explain(queue: string, cause: unknown): unknown {
    if (!/lock (wait )?timeout/i.test(reasonOf(cause))) return cause;
    const known = this.twinWaits.get(queue);
    const what = `Messages of ${quote(queue)} have been waiting for other transactions with the same id`;
    const end = known?.end ?? this.parts.waits.begin(what);
    clearTimeout(known?.timer);
    const timer = setTimeout(() => {
      this.twinWaits.delete(queue);
      end();
    }, TWIN_MEMORY).unref();
    this.twinWaits.set(queue, { end, timer });
    return twinIsRunning(cause);
  }
}

function retryFreely(deliveries: Iterable<TrackedDelivery>, error: unknown, metTwin: boolean): void {
  for (const delivery of deliveries) {
    const { facts, message } = delivery;
    delivery.metTwin = metTwin;
    facts.freeRetry = true;
    message.error = error;
    message.retry();
  }
}

function warnOfLateFailure(message: Message): void {
  message.context.logger.warn(
    `${describeMessage(message)} was failed by a plug outside its inbox transaction, which had committed. Its handler will not run again.`,
  );
}
