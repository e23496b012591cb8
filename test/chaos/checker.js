import { delayOf, expirationOf, failsAlways } from './workload.js';

/** The default publish timeout, and room for a busy machine. */
const LONGEST_CALL = 30_000 + 10_000;

/** Compares what publishers were told with what was handled, `parked` or, being `dead`, dead-lettered. */
export function check(journal, parked, messages, dead = []) {
  const { called, confirmed, rejected, handled, longestCall, longestJourney } = journal;
  const inErrorQueue = new Set(parked.map(({ id }) => id));
  const expired = new Set(dead.map(({ id }) => id));
  const arrived = (id) => handled.has(id) || inErrorQueue.has(id) || expired.has(id);
  const problems = {
    lost: [...confirmed].filter((id) => !arrived(id)),
    'dead-lettered without an expiration': [...expired].filter((id) => !expirationOf(id)),
    hanging: [...called].filter((id) => !confirmed.has(id) && !rejected.has(id)),
    misreported: [...rejected]
      .filter(([id, { outcome }]) => outcome !== 'unknown' && arrived(id))
      .map(([id]) => id),
  };
  const failures = Object.entries(problems)
    .filter(([, ids]) => ids.length > 0)
    .map(([kind, ids]) => `${ids.length} ${kind}, such as ${ids.slice(0, 5).join(', ')}`);
  if (called.size !== messages) failures.push(`${called.size} of ${messages} messages were published`);
  if (confirmed.size < messages / 2) failures.push(`only ${confirmed.size} messages were confirmed`);
  if (longestCall > LONGEST_CALL) failures.push(`a publish took ${longestCall} ms`);

  const runs = [...handled.values()].reduce((sum, count) => sum + count, 0);
  return {
    failures,
    confirmed: confirmed.size,
    rejections: tally(Array.from(rejected.values(), ({ code, outcome }) => `${code} (${outcome})`)),
    nackedAtFirst: journal.nacked?.size,
    handled: handled.size,
    delayed: [...handled.keys()].filter(delayOf).length,
    expired: expired.size,
    parked: inErrorQueue.size,
    parkedThoughSound: tally(
      parked.filter(({ id }) => !failsAlways(id)).map(({ cause }) => cause.replace(/\d+/g, 'N')),
    ),
    lost: problems.lost.length,
    hanging: problems.hanging.length,
    duplicates: runs - handled.size + parked.length - inErrorQueue.size,
    longestCall,
    longestJourney,
  };
}

function tally(names) {
  const counts = {};
  for (const name of names) counts[name] = (counts[name] ?? 0) + 1;
  return counts;
}
