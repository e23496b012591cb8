import { SIZES, sizeName } from './cases.js';

const [SMALL, ...LARGE] = SIZES;
/** How much growth still counts as flat. */
const FLAT = 1.1;

/** Our figure over the best peer's, or in a scaling case the second row's over the first's. */
export function ratio({ rows, scaling }, metric, only) {
  if (scaling) return rows[1][metric] / rows[0][metric];
  const ours = rows.find(({ contender }) => contender === 'ours');
  const peers = rows.filter((row) => row !== ours && (!only || row.contender === only));
  if (!ours || peers.length === 0) return undefined;
  const best = metric === 'rate' ? Math.max : Math.min;
  return ours[metric] / best(...peers.map((row) => row[metric]));
}

const small = (name) => (result) => result.name === name && result.size === SMALL;
const named = (name) => (result) => result.name === name;
const speedAndCost = (title, covers, rate, cpu) => [
  { title: `${title}, messages/s`, covers, metric: 'rate', limit: rate },
  { title: `${title}, CPU`, covers, metric: 'cpu', limit: cpu },
];

/** `limit` is a floor for the rate, and a ceiling for every other metric. */
const TARGETS = [
  ...speedAndCost('Consume', small('consume'), 1.25, 0.75),
  ...speedAndCost('Transient publish', small('publish-transient'), 1, 0.8),
  ...speedAndCost('Persistent publish', small('publish-persistent'), 1, 0.8),
  ...speedAndCost('RPC × 100', small('rpc-100'), 1.3, 0.6),
  { title: 'Serial RPC, p50', covers: small('rpc-serial'), metric: 'p50', limit: 1 },
  { title: 'Serial RPC, p99', covers: small('rpc-serial'), metric: 'p99', limit: 1 },
  ...LARGE.flatMap((size) =>
    speedAndCost(`${sizeName(size)} bodies`, (result) => result.size === size, 1, 1),
  ),
  {
    title: 'Peak memory against golevelup',
    covers: (result) => !result.scaling,
    metric: 'rss',
    limit: 1,
    only: 'golevelup',
  },
  { title: 'Ten times the messages, peak memory', covers: named('memory'), metric: 'rss', limit: FLAT },
  { title: 'Ten times the messages, live heap', covers: named('memory'), metric: 'heap', limit: FLAT },
  { title: 'Ten times the routes, CPU', covers: named('routes'), metric: 'cpu', limit: FLAT },
  { title: 'Ten times in flight, CPU', covers: named('in-flight'), metric: 'cpu', limit: FLAT },
];

/** The targets that the results bear on. One that covers several cases is judged by the worst. */
export function judge(results) {
  return TARGETS.flatMap(({ title, covers, metric, limit, only }) => {
    const floor = metric === 'rate';
    const ratios = results
      .filter(covers)
      .map((result) => ({ where: result.title, value: ratio(result, metric, only) }))
      .filter(({ value }) => value !== undefined)
      .sort((a, b) => (floor ? a.value - b.value : b.value - a.value));
    if (ratios.length === 0) return [];
    const [{ value, where }] = ratios;
    const holds = floor ? value >= limit : value <= limit;
    return [{ title, floor, limit, value, holds, worstCase: ratios.length > 1 ? where : '' }];
  });
}
