import { randomBytes } from 'node:crypto';
import { hostname } from 'node:os';
import { setTimeout } from 'node:timers';
import type { Channel } from '../client/channel.js';
import type { Connection } from '../client/connection.js';
import { hasReplyCode, PublishError } from '../client/errors.js';
import { emptyScope } from '../common/async-scope.js';
import { Backoff } from '../common/backoff.js';
import { Emitter } from '../common/emitter.js';
import type { Log } from '../common/log.js';
import { ignore, sentence } from '../common/thrown.js';
import { deferred, sleep, within } from '../common/waiting.js';
import { DEFAULT_TIMEOUT, type Settings } from '../config/broker-options.js';
import type { Pool } from '../pool/pool.js';
import { ConfigError } from '../protocol/errors.js';
import { ReplyCode } from '../protocol/frames.js';
import type { AnnouncedQueue, Announcement, Presence, Sketch } from './announcement.js';
import { Announcer, INSTANCES_EXCHANGE } from './announcer.js';
import { instanceOf, type Instance } from './instance.js';
import { Pauses } from './pauses.js';
import { Roster } from './roster.js';
import { Sketches } from './sketches.js';

const TICK = 1000;
/** Each instance hears all others, so with many of them each speaks less often. */
const SHORTEST_INTERVAL = 2000;
const INTERVAL_PER_INSTANCE = 200;
/** How long the others get to introduce themselves to a new instance. */
const INTRODUCTIONS = 150;
const GATHER_CHANGES = 20;
/** Each try of a refused instance is an error in the broker's log, so tries become rare. */
const REJOIN_WAITS = [2000, 10_000, 60_000, 300_000];

/**
 * Who else is there. It emits `change` when another instance comes, goes or changes. No lock depends on this list, so
 * a wrong list costs balance or time, and never order.
 */
export class Fleet extends Emitter<{ change: []; resume: [queue: string]; cancel: [job: string] }> {
  readonly id = randomBytes(8).toString('hex');
  readonly pauses: Pauses;
  readonly sketches = new Sketches((id) => this.tellOne(id, { kind: 'ask', id: this.id }));
  /** Whether this instance announces itself, or tries to. */
  announcing = false;
  /** The broker has refused this instance's last try to announce. */
  refused = false;
  /** An alarm keeps every instance from announcing, so the list may be out of date. */
  isBlocked = false;
  private readonly roster = new Roster();
  private readonly closing = new AbortController();
  private readonly announcer: Announcer;
  private readonly members = new Set<() => AnnouncedQueue>();
  /** The queues whose pause this instance has changed, without having been able to say so. */
  readonly untold = new Set<string>();
  private readonly firstJoin = deferred();
  private channel: Channel | undefined;
  private lastAnnounced = 0;
  private lastEcho = 0;
  private changeIsDue = false;
  private readonly rejoinWaits = new Backoff(REJOIN_WAITS);
  private nextJoinAt = 0;

  constructor(
    private readonly pool: Pool,
    private readonly settings: Pick<Settings, 'appName' | 'naming' | 'announce'>,
    private readonly log: Log,
    readonly sketch: () => Sketch,
  ) {
    super();
    this.pauses = new Pauses(log);
    this.announcer = new Announcer(this.id, pool, settings.naming, this.closing.signal);
  }

  /** Resolves when this instance has met the others, or knows that it is on its own. */
  get joined(): Promise<void> {
    return this.announcing ? this.firstJoin.promise : Promise.resolve();
  }

  /** Whether this instance takes part in the announcements, as far as it knows. */
  get isMember(): boolean {
    return this.announcing && !this.refused;
  }

  /** What this instance would announce now, and what each other instance has announced last. */
  get presences(): [Presence, ...Presence[]] {
    return [this.presence(), ...this.others];
  }

  get others(): Presence[] {
    return this.roster.all;
  }

  /** Every instance that announces, this one first. */
  get all(): Instance[] {
    return this.presences.map((presence) => instanceOf(presence, presence.id === this.id));
  }

  /** Starts to announce, unless the option `announce` forbids it. */
  start(): void {
    if (this.announcing || this.settings.announce === false || this.closing.signal.aborted) return;
    this.announcing = true;
    void emptyScope().runInAsyncScope(() => this.run());
  }

  /** Adds a subscription to this instance's announcements. Returns a function that removes the subscription again. */
  add(describe: () => AnnouncedQueue): () => void {
    this.members.add(describe);
    this.changed();
    return () => {
      this.members.delete(describe);
      this.changed();
    };
  }

  /** To be called when what a subscription announces may have changed. */
  changed(): void {
    if (!this.channel || this.changeIsDue) return;
    this.changeIsDue = true;
    setTimeout(() => {
      this.changeIsDue = false;
      void this.announce();
    }, GATHER_CHANGES).unref();
  }

  /** The other instances that announce `queue`, by their ids. */
  consumersOf(queue: string): Map<string, AnnouncedQueue> {
    return this.roster.consumersOf(queue);
  }

  /** The other instances that take a share of `queue`, by their ids. */
  sharersOf(queue: string): Map<string, AnnouncedQueue> {
    return new Map([...this.consumersOf(queue)].filter(([, { takesShare }]) => takesShare));
  }

  /** The numbers of partitions with which other instances run `queue`, also while they are paused. */
  partitionCountsOf(queue: string): number[] {
    const running = [...this.consumersOf(queue).values()].filter(
      ({ state }) => state !== 'starting' && state !== 'stopped',
    );
    return running.flatMap(({ partitionCount }) => partitionCount ?? []);
  }

  /** Pauses or resumes `queue` for every instance that announces. */
  async setPaused(queue: string, paused: boolean): Promise<void> {
    if (!this.isMember)
      throw new ConfigError(
        'A pause for all instances needs announcements. Set announce: true in forRoot, on every instance.',
      );
    await this.pauses.set(await this.pool.owner.ready(DEFAULT_TIMEOUT), queue, paused);
    // During an alarm nothing can be sent, and the others look for themselves.
    await within(TICK, this.tellOfPause(queue), ignore);
  }

  /** Ends the pause for all, and also every pause that an instance has begun by itself. */
  async resumeEach(queue: string): Promise<void> {
    await this.setPaused(queue, false);
    this.emit('resume', queue);
    await this.tellAll({ kind: 'resume', queue });
  }

  /** It never rejects, and does not wait long for a broker that takes nothing. */
  async tellAll(announcement: Announcement): Promise<void> {
    await within(TICK, this.announcer.send(announcement).catch(ignore), ignore);
  }

  async close(): Promise<void> {
    const { channel } = this;
    this.channel = undefined;
    const canSend = channel?.isOpen && !this.pool.copies.obstacle;
    if (canSend) await this.tellAll({ kind: 'gone', id: this.id });
    this.closing.abort();
    this.firstJoin.resolve();
  }

  private async run(): Promise<void> {
    const { signal } = this.closing;
    while (!signal.aborted) {
      try {
        const connection = await this.pool.owner.ready(Infinity);
        if (this.channel?.isOpen) await this.tick(connection);
        else if (performance.now() >= this.nextJoinAt) await this.join(connection);
        // An instance that may no longer announce hears of no resume.
        else if (this.pauses.hasAny) await this.pauses.lookAtAll(connection);
      } catch (error) {
        this.failed(error);
      }
      await sleep(TICK, signal);
    }
  }

  private async join(connection: Connection): Promise<void> {
    const channel = await this.announcer.listen(connection, (announcement) =>
      this.hear(announcement, connection),
    );
    if (this.refused) await this.endRefusal(channel);
    this.channel = channel;
    this.lastEcho = performance.now();
    await within(TICK, this.announce(true), ignore);
    // Each subscription looks for its own pause before it consumes, so a failed look holds nothing up.
    await Promise.allSettled([this.pauses.lookAtAll(connection), sleep(INTRODUCTIONS, this.closing.signal)]);
    this.firstJoin.resolve();
  }

  /** A refusal can pass, as that of an expired token or a full quota does. Rejects if this instance still cannot send. */
  private async endRefusal(listening: Channel): Promise<void> {
    try {
      await this.announcer.send(undefined, this.id);
    } catch (error) {
      await listening.close();
      throw error;
    }
    this.refused = false;
    this.rejoinWaits.succeeded();
    this.log.log('This instance announces itself again.');
    this.emit('change');
  }

  private async tick(connection: Connection): Promise<void> {
    const { obstacle } = this.pool.copies;
    this.setBlocked(this.pool.copies.isBlocked);
    if (obstacle) return this.pauses.lookAtAll(connection);
    // An alarm may begin meanwhile, and the next tick must not wait for that.
    this.speak().catch((error: unknown) => this.failed(error));
  }

  private async speak(): Promise<void> {
    for (const queue of [...this.untold]) void this.tellOfPause(queue);
    if (performance.now() - this.lastAnnounced > this.interval - TICK / 2) await this.announce();
    await this.checkSuccessor();
  }

  private async tellOfPause(queue: string): Promise<void> {
    this.untold.add(queue);
    await this.announcer.send({ kind: 'pause', queue }).then(
      () => this.untold.delete(queue),
      () => this.untold.add(queue),
    );
  }

  private setBlocked(isBlocked: boolean): void {
    if (isBlocked === this.isBlocked) return;
    this.isBlocked = isBlocked;
    this.emit('change');
  }

  /** Each instance watches one other, whose queue ends with its connection. So a crash is known at once, however many there are. */
  private async checkSuccessor(): Promise<void> {
    for (let id = this.roster.successorOf(this.id); id; id = this.roster.successorOf(this.id)) {
      const failure = await this.announcer.send(undefined, id).then(ignore, (error: unknown) => error);
      if (!(failure instanceof PublishError && failure.code === 'UNROUTABLE')) return;
      this.rosterChanged(this.roster.remove(id));
      await this.announcer.send({ kind: 'gone', id });
    }
  }

  private async announce(isNew = false): Promise<void> {
    if (!this.channel?.isOpen) return;
    this.lastAnnounced = performance.now();
    await this.announcer.send(this.presence(isNew)).catch((error: unknown) => this.failed(error));
  }

  private hear(announcement: Announcement, connection: Connection): void {
    if (this.refused) return;
    switch (announcement.kind) {
      case 'here':
        return announcement.id === this.id ? this.heardSelf() : this.heardOther(announcement);
      case 'gone':
        return announcement.id === this.id
          ? this.changed()
          : this.rosterChanged(this.roster.remove(announcement.id));
      case 'pause':
        return void this.pauses.look(connection, announcement.queue).catch(ignore);
      case 'resume':
        return void this.emit('resume', announcement.queue);
      case 'cancel':
        return void this.emit('cancel', announcement.job);
      case 'ask':
        return this.tellOne(announcement.id, { kind: 'sketch', id: this.id, sketch: this.sketch() });
      case 'sketch':
        return this.sketches.heard(announcement.id, announcement.sketch);
    }
  }

  private heardOther(presence: Presence): void {
    if (presence.isNew) this.tellOne(presence.id, this.presence());
    this.rosterChanged(this.roster.heard(presence));
  }

  private tellOne(id: string, announcement: Announcement): void {
    this.announcer.send(announcement, id).catch(ignore);
  }

  private heardSelf(): void {
    const now = performance.now();
    this.rosterChanged(this.roster.heardSelf(Math.min(now - this.lastEcho, this.interval)));
    this.lastEcho = now;
  }

  private rosterChanged(hasChanged: boolean): void {
    if (hasChanged) this.emit('change');
  }

  private failed(error: unknown): void {
    const cause = error instanceof PublishError ? error.cause : error;
    const isWayGone = error instanceof PublishError && ['UNROUTABLE', 'PUBLISH_REFUSED'].includes(error.code);
    if (isWayGone) void this.channel?.close();
    if (!hasReplyCode(cause, ReplyCode.accessRefused) && !hasReplyCode(cause, ReplyCode.preconditionFailed))
      return;
    this.refused = true;
    this.nextJoinAt = performance.now() + this.rejoinWaits.next();
    void this.channel?.close();
    this.rosterChanged(this.roster.clear());
    this.log.warnOnce(
      'announce',
      `This instance may not announce itself, so it acts as if it were alone, and follows no pause for all. ${sentence(cause)} ` +
        `Grant it all permissions on ${INSTANCES_EXCHANGE}.*, or set announce: false.`,
    );
    this.firstJoin.resolve();
  }

  private get interval(): number {
    return Math.max(SHORTEST_INTERVAL, this.roster.size * INTERVAL_PER_INSTANCE);
  }

  private presence(isNew = false): Presence {
    const { id, interval } = this;
    const queues = Array.from(this.members, (describe) => describe());
    return {
      kind: 'here',
      id,
      appName: this.settings.appName.slice(0, 255),
      host: hostname(),
      pid: process.pid,
      interval,
      isNew,
      queues,
    };
  }
}
