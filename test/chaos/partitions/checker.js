import { failsAlways } from './workload.js';

const idOf = ({ key, n }) => `${key}/${n}`;

/**
 * Judges the journal's `entries`, which are in the order in which they happened, and `parked`: what is in the error queue.
 * A stall lasts from when a message is confirmed and its predecessor has ended, until it has ended itself.
 */
export function checkOrder(entries, parked) {
  const confirmed = new Map();
  const ended = new Map();
  const early = new Set();
  const longestStalls = {};
  let fault;
  let repeats = 0;
  for (const entry of entries) {
    const { kind, key, n, at } = entry;
    const id = idOf(entry);
    const predecessor = idOf({ key, n: n - 1 });
    if (kind === 'fault') fault = entry.fault;
    if (kind === 'confirmed') confirmed.set(id, entry);
    if (kind === 'started' && n > 0 && !ended.has(predecessor)) early.add(id);
    if (kind === 'ended' && ended.has(id)) repeats++;
    else if (kind === 'ended') {
      ended.set(id, at);
      const due = Math.max(confirmed.get(id)?.at ?? at, ended.get(predecessor) ?? 0);
      if (fault) longestStalls[fault] = Math.max(longestStalls[fault] ?? 0, at - due);
    }
  }

  const inErrorQueue = new Set(parked.map(idOf));
  const hasArrived = (entry) => (failsAlways(entry) ? inErrorQueue : ended).has(idOf(entry));
  const problems = {
    lost: [...confirmed.values()].filter((entry) => !hasArrived(entry)).map(idOf),
    'started early': [...early],
    'parked though sound': parked.filter((entry) => !failsAlways(entry)).map(idOf),
  };
  const failures = Object.entries(problems)
    .filter(([, ids]) => ids.length > 0)
    .map(([kind, ids]) => `${ids.length} ${kind}, such as ${ids.slice(0, 5).join(', ')}`);
  return { failures, confirmed: confirmed.size, parked: inErrorQueue.size, repeats, longestStalls };
}
