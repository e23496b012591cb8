import { clearTimeout, setTimeout } from 'node:timers';
import type { Delivery as Received } from '../client/delivery.js';
import { emptyScope } from '../common/async-scope.js';
import { Fifo } from '../common/fifo.js';
import type { Log } from '../common/log.js';
import { quote } from '../common/text.js';
import { isPromiseLike } from '../common/thrown.js';
import type { ConsumedQueue } from '../consuming/consumer/consumed-queue.js';
import { ReturnPolicy } from '../consuming/consumer/return-policy.js';
import type { ConsumerSession } from '../consuming/consumer/session.js';
import { beginTrial, type Trial } from '../consuming/flow/trial.js';
import type { FoundKey, KeyReader } from './key-reader.js';

const SLOW_KEY = 5000;

export interface KeyLineParts {
  source: ConsumedQueue;
  keys: KeyReader;
  log: Log;
}

/** `onMoved` is to be called when the message has been acked. */
export interface Keyed extends FoundKey {
  onMoved?: () => void;
}

/** Finds the keys of a router's deliveries, one after the other, since a later message may have the same key. */
export class KeyLine {
  /** Why the next key is not known, while that is so. */
  obstacle: string | undefined;
  private readonly unread = new Fifo<Received>();
  private readonly policy: ReturnPolicy;
  /** Also true until `start`. */
  private reading = true;
  private stopped = false;
  private isFirst = true;
  private lastTrial: Promise<Trial | undefined> | undefined;

  constructor(
    private readonly session: ConsumerSession,
    private readonly parts: KeyLineParts,
    private readonly route: (received: Received, keyed: Keyed) => void,
  ) {
    this.policy = new ReturnPolicy(parts.source);
  }

  start(): void {
    this.readOn();
  }

  add(received: Received): void {
    this.unread.push(received);
    if (!this.reading) this.readOn();
  }

  stop(): void {
    this.stopped = true;
    void this.endTrial();
  }

  /** Removes the mark of a message that has crashed nothing, which would otherwise count against it. */
  async endTrial(): Promise<void> {
    const trial = await this.lastTrial;
    if (!trial?.guilty) await trial?.end();
  }

  private readonly readOn = (): void => {
    this.reading = true;
    while (this.unread.length > 0 && !this.stopped && this.session.live) {
      const received = this.unread.shift()!;
      const keyed = this.policy.isNearLimit(received) ? this.readOnTrial(received) : this.read(received);
      this.isFirst = false;
      if (isPromiseLike(keyed)) return void this.routeWhenRead(received, keyed).then(this.readOn);
      this.route(received, keyed);
    }
    this.reading = false;
  };

  private read(received: Received): FoundKey | Promise<FoundKey> {
    const { channel, retired } = this.session;
    return emptyScope().runInAsyncScope(() =>
      this.parts.keys.keyOf(received, channel.connection.login, retired),
    );
  }

  /** Reading this message may be what crashes routers. Its neighbours have the same count, so only a mark can tell. */
  private async readOnTrial(received: Received): Promise<Keyed> {
    const { session, policy, isFirst } = this;
    this.lastTrial = beginTrial(received, session).catch(() => undefined);
    const trial = await this.lastTrial;
    if (!session.live) return {};
    if (trial ? trial.guilty : isFirst && policy.isSpent(received)) {
      const onMoved = (): void => {
        // Without its mark, a message that came back would crash the next router.
        session.channel.flushAnswers();
        void trial?.end();
      };
      const returns = policy.returnsOf(received);
      return {
        refusal: `It has come back unsettled ${returns} times, and reading its key may be what stops the router (maxDeliveries).`,
        onMoved,
      };
    }
    const found = await this.read(received);
    await this.endTrial();
    return found;
  }

  private async routeWhenRead(received: Received, reading: Promise<Keyed>): Promise<void> {
    const { source, log } = this.parts;
    const report = (): void => {
      if (!this.session.live) return;
      this.obstacle = `a plug or schema before orderBy has not answered, or has kept failing, for ${SLOW_KEY} ms, so no message reaches a partition`;
      log.trouble(`slow key ${source.name}`, `On ${quote(source.name)}, ${this.obstacle}.`, 'warn');
    };
    const timer = setTimeout(report, SLOW_KEY).unref();
    const keyed = await reading;
    clearTimeout(timer);
    this.obstacle = undefined;
    if (!this.stopped && this.session.live) this.route(received, keyed);
  }
}
