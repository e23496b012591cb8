import type { AnnouncedQueue, Presence } from './announcement.js';

const MOST_INSTANCES = 1000;
const MOST_QUEUES = 200_000;
/** An instance is dropped when this many of its announcements in a row are missing. */
const MISSED = 3;

interface Entry {
  presence: Presence;
  queues: Map<string, AnnouncedQueue>;
  /** For how long this instance has heard itself, and not the other. */
  silence: number;
}

/** The other instances, as they have last announced themselves. Each method returns whether it has changed anything. */
export class Roster {
  private readonly entries = new Map<string, Entry>();

  get all(): Presence[] {
    return Array.from(this.entries.values(), ({ presence }) => presence);
  }

  get size(): number {
    return this.entries.size;
  }

  /** The instances that consume `queue`, by their ids. */
  consumersOf(queue: string): Map<string, AnnouncedQueue> {
    const found = new Map<string, AnnouncedQueue>();
    for (const [id, { queues }] of this.entries) if (queues.has(queue)) found.set(id, queues.get(queue)!);
    return found;
  }

  /** The id that follows `id` in a ring of all. */
  successorOf(id: string): string | undefined {
    const ids = [...this.entries.keys()].sort();
    return ids.find((other) => other > id) ?? ids[0];
  }

  heard(presence: Presence): boolean {
    const earlier = this.entries.get(presence.id);
    const added = presence.queues.length - (earlier?.queues.size ?? 0);
    if ((!earlier && this.size >= MOST_INSTANCES) || (added > 0 && this.queueCount + added > MOST_QUEUES))
      return false;
    const queues = new Map(presence.queues.map((one) => [one.queue, one]));
    this.entries.set(presence.id, { presence, queues, silence: 0 });
    return !earlier || sharesOf(earlier.presence) !== sharesOf(presence);
  }

  remove(id: string): boolean {
    return this.entries.delete(id);
  }

  clear(): boolean {
    const hadAny = this.size > 0;
    this.entries.clear();
    return hadAny;
  }

  /** Silence counts only while this instance hears itself. During an alarm or an outage nobody is heard, and nobody has left. */
  heardSelf(elapsed: number): boolean {
    const before = this.size;
    for (const [id, entry] of this.entries) {
      entry.silence += elapsed;
      if (entry.silence > entry.presence.interval * MISSED + elapsed / 2) this.entries.delete(id);
    }
    return this.size < before;
  }

  private get queueCount(): number {
    return [...this.entries.values()].reduce((sum, { queues }) => sum + queues.size, 0);
  }
}

/** All that decides an instance's partitions and its part of a limit. Its figures change with every announcement. */
function sharesOf({ queues }: Presence): string {
  return JSON.stringify(
    queues.map(({ queue, takesShare, partitionCount }) => [queue, takesShare, partitionCount]),
  );
}
