import { randomBytes } from 'node:crypto';
import { hostname } from 'node:os';
import { setTimeout } from 'node:timers';
import type { Channel } from '../client/channel.js';
import type { Connection } from '../client/connection.js';
import { hasReplyCode, PublishError } from '../client/errors.js';
import { emptyScope } from '../common/async-scope.js';
import { Emitter } from '../common/emitter.js';
import type { Log } from '../common/log.js';
import { ignore, sentence } from '../common/thrown.js';
import { deferred, sleep, within } from '../common/waiting.js';
import { DEFAULT_TIMEOUT, type Settings } from '../config/broker-options.js';
import type { Pool } from '../pool/pool.js';
import { ConfigError } from '../protocol/errors.js';
import { ReplyCode } from '../protocol/frames.js';
import type { AnnouncedQueue, Announcement, Presence } from './announcement.js';
import { Announcer, INSTANCES_EXCHANGE } from './announcer.js';
import { instanceOf, type Instance } from './instance.js';
import { Pauses } from './pauses.js';
import { Roster } from './roster.js';

const TICK = 1000;
/** Each instance hears all others, so with many of them each speaks less often. */
const SHORTEST_INTERVAL = 2000;
const INTERVAL_PER_INSTANCE = 200;
/** How long the others get to introduce themselves to a new instance. */
const INTRODUCTIONS = 150;
const GATHER_CHANGES = 20;

/**
 * Who else is there. It emits `change` when another instance comes, goes or changes. No lock depends on this list, so
 * a wrong list costs balance or time, and never order.
 */
export class Fleet extends Emitter<{ change: [] }> {
  readonly id = randomBytes(8).toString('hex');
  readonly pauses: Pauses;
  /** Whether this instance announces itself, or tries to. */
  announcing = false;
  /** The broker has refused it that. */
  refused = false;
  private readonly roster = new Roster();
  private readonly closing = new AbortController();
  private readonly announcer: Announcer;
  private readonly members = new Set<() => AnnouncedQueue>();
  private readonly firstJoin = deferred();
  private channel: Channel | undefined;
  private lastAnnounced = 0;
  private lastEcho = 0;
  private changeIsDue = false;

  constructor(
    private readonly pool: Pool,
    private readonly settings: Pick<Settings, 'appName' | 'naming' | 'announce'>,
    private readonly log: Log,
  ) {
    super();
    this.pauses = new Pauses(log);
    this.announcer = new Announcer(this.id, pool, settings.naming, this.closing.signal);
  }

  /** Resolves when this instance has met the others, or knows that it is on its own. */
  get joined(): Promise<void> {
    return this.announcing ? this.firstJoin.promise : Promise.resolve();
  }

  /** Every instance that announces, this one first. */
  get all(): Instance[] {
    return [instanceOf(this.presence(), true), ...this.roster.all.map((other) => instanceOf(other, false))];
  }

  /** Starts to announce, unless the option `announce` forbids it. */
  start(): void {
    if (this.announcing || this.settings.announce === false || this.closing.signal.aborted) return;
    this.announcing = true;
    void emptyScope().runInAsyncScope(() => this.run());
  }

  /** Has a subscription announced. Returns the function that ends that. */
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

  /** The other instances that take a share of `queue`, by their ids. */
  sharersOf(queue: string): Map<string, AnnouncedQueue> {
    return new Map([...this.roster.consumersOf(queue)].filter(([, { takesShare }]) => takesShare));
  }

  /** The numbers of partitions with which other instances run `queue`, also while they are paused. */
  partitionCountsOf(queue: string): number[] {
    const running = [...this.roster.consumersOf(queue).values()].filter(
      ({ state }) => state !== 'starting' && state !== 'stopped',
    );
    return running.flatMap(({ partitionCount }) => partitionCount ?? []);
  }

  /** Pauses or resumes `queue` for every instance that announces. */
  async setPaused(queue: string, paused: boolean): Promise<void> {
    if (!this.announcing || this.refused)
      throw new ConfigError(
        'A pause for all instances needs announcements. Set announce: true in forRoot, on every instance.',
      );
    await this.pauses.set(await this.pool.owner.ready(DEFAULT_TIMEOUT), queue, paused);
    // During an alarm nothing can be sent, and the others look for themselves.
    await within(TICK, this.announcer.send({ kind: 'pause', queue }).catch(ignore), ignore);
  }

  async close(): Promise<void> {
    const { channel } = this;
    this.channel = undefined;
    const canSend = channel?.isOpen && !this.pool.copies.obstacle;
    if (canSend) await within(TICK, this.announcer.send({ kind: 'gone', id: this.id }).catch(ignore), ignore);
    this.closing.abort();
    this.firstJoin.resolve();
  }

  private async run(): Promise<void> {
    const { signal } = this.closing;
    while (!signal.aborted && !this.refused) {
      try {
        const connection = await this.pool.owner.ready(Infinity);
        if (this.channel?.isOpen) await this.tick(connection);
        else await this.join(connection);
      } catch (error) {
        this.failed(error);
      }
      await sleep(TICK, signal);
    }
  }

  private async join(connection: Connection): Promise<void> {
    this.channel = await this.announcer.listen(connection, (announcement) =>
      this.hear(announcement, connection),
    );
    this.lastEcho = performance.now();
    await within(TICK, this.announce(true), ignore);
    await Promise.all([this.pauses.lookAtAll(connection), sleep(INTRODUCTIONS)]);
    this.firstJoin.resolve();
  }

  private async tick(connection: Connection): Promise<void> {
    if (this.pool.copies.obstacle) return this.pauses.lookAtAll(connection);
    if (performance.now() - this.lastAnnounced > this.interval - TICK / 2) await this.announce();
    await this.checkSuccessor();
  }

  /** Each instance watches one other, whose queue ends with its connection. So a crash is known at once, however many there are. */
  private async checkSuccessor(): Promise<void> {
    for (let id = this.roster.successorOf(this.id); id; id = this.roster.successorOf(this.id)) {
      const failure = await this.announcer.send(undefined, id).then(ignore, (error: unknown) => error);
      if (!(failure instanceof PublishError && failure.code === 'UNROUTABLE')) return;
      this.tell(this.roster.remove(id));
      await this.announcer.send({ kind: 'gone', id });
    }
  }

  private async announce(isNew = false): Promise<void> {
    if (!this.channel?.isOpen) return;
    this.lastAnnounced = performance.now();
    await this.announcer.send(this.presence(isNew)).catch((error: unknown) => this.failed(error));
  }

  private hear(announcement: Announcement, connection: Connection): void {
    if (announcement.kind === 'pause')
      return void this.pauses.look(connection, announcement.queue).catch(ignore);
    const isSelf = announcement.id === this.id;
    if (announcement.kind === 'gone')
      return isSelf ? this.changed() : this.tell(this.roster.remove(announcement.id));
    if (isSelf) return this.heardSelf();
    if (announcement.isNew) this.announcer.send(this.presence(), announcement.id).catch(ignore);
    this.tell(this.roster.heard(announcement));
  }

  private heardSelf(): void {
    const now = performance.now();
    this.tell(this.roster.heardSelf(Math.min(now - this.lastEcho, this.interval)));
    this.lastEcho = now;
  }

  private tell(hasChanged: boolean): void {
    if (hasChanged) this.emit('change');
  }

  private failed(error: unknown): void {
    const cause = error instanceof PublishError ? error.cause : error;
    const isWayGone = error instanceof PublishError && ['UNROUTABLE', 'PUBLISH_REFUSED'].includes(error.code);
    if (isWayGone) void this.channel?.close();
    if (!hasReplyCode(cause, ReplyCode.accessRefused) && !hasReplyCode(cause, ReplyCode.preconditionFailed))
      return;
    this.refused = true;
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
      appName: this.settings.appName,
      host: hostname(),
      pid: process.pid,
      interval,
      isNew,
      queues,
    };
  }
}
