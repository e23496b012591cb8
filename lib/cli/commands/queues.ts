import { quote } from '../../common/text.js';
import { isAnnouncementQueue } from '../../instances/announcer.js';
import { toJson } from '../../queues/message-text.js';
import type { Command } from '../command.js';
import {
  holdsWaiting,
  listQueues,
  partitionOwnerOf,
  roleOf,
  type ListedQueue,
} from '../management/queues.js';
import { table } from '../present.js';

/** `null` is a count that the broker does not know. */
type Count = number | null;

interface Row {
  queue: string;
  /** `null` if only its retry, error or delay queues exist. */
  type: string | null;
  ready: Count;
  unacked: Count;
  waiting: Count;
  parked: Count;
}

/** In these states the broker reports no count, or an outdated count. */
const UNAVAILABLE = ['down', 'crashed', 'stopped', 'minority'];

export const queues: Command = {
  name: 'queues',
  operands: [],
  summary: 'List the queues, with their ready, waiting and parked messages',
  options: ['management'],
  examples: [
    'queues --management http://localhost:15672',
    'queues --management https://rabbit.example --json',
  ],

  async run(_, values, context) {
    const { terminal } = context;
    const api = context.management();
    const rows = rowsOf(await listQueues(api));
    if (values.json) return terminal.print(rows.map((row) => toJson(row)));
    if (rows.length === 0) return terminal.note(`The virtual host ${quote(api.vhost)} has no queues.`);
    const cells = rows.map(({ queue, type, ready, unacked, waiting, parked }) => [
      queue,
      type ?? '-',
      ...[ready, unacked, waiting, parked].map((count) => String(count ?? '?')),
    ]);
    await terminal.print(
      table([['QUEUE', 'TYPE', 'READY', 'UNACKED', 'WAITING', 'PARKED'], ...cells], Infinity),
    );
  },
};

/** One row for each queue, with its partitions, retry queues and error queue counted in. */
function rowsOf(listed: readonly ListedQueue[]): Row[] {
  const rows = new Map<string, Row>();
  const ladders = new Set(
    listed.map(({ name }) => roleOf(name)).flatMap(({ role, owner }) => (role === 'delay' ? owner : [])),
  );
  for (const queue of listed) {
    const { role, owner: named } = roleOf(queue.name);
    if (role === 'link' || role === 'sink') continue;
    if (queue.exclusive && isAnnouncementQueue(queue.name)) continue;
    const owner = role === 'lane' ? ladderOf(queue.name, named, ladders) : (partitionOwnerOf(named) ?? named);
    const row = rows.get(owner) ?? { queue: owner, type: null, ready: 0, unacked: 0, waiting: 0, parked: 0 };
    rows.set(owner, row);
    const known = (count: Count): Count => (UNAVAILABLE.includes(queue.state) ? null : count);
    if (role === 'ordinary') {
      row.type = queue.type;
      row.ready = sum(row.ready, known(queue.messages_ready));
      row.unacked = sum(row.unacked, known(queue.messages_unacknowledged));
    } else {
      const column = holdsWaiting(role) ? 'waiting' : 'parked';
      row[column] = sum(row[column], known(queue.messages));
    }
  }
  return [...rows.values()].sort((a, b) => (a.queue < b.queue ? -1 : 1));
}

/** The name of a lane does not show where the suffix of `naming` begins, but the names of its levels do. */
function ladderOf(lane: string, start: string, ladders: ReadonlySet<string>): string {
  const fitting = [...ladders].filter(
    (owner) => owner.startsWith(start) && lane.endsWith(owner.slice(start.length)),
  );
  return fitting.sort((a, b) => b.length - a.length)[0] ?? start;
}

function sum(a: Count, b: Count): Count {
  return a === null || b === null ? null : a + b;
}
