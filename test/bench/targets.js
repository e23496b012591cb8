import { SIZES, sizeName } from './cases.js';
import { NO_PEERS, RPC_BUILT_IN } from './contenders/index.js';

const [SMALL, ...LARGE] = SIZES;

export const rowOf = ({ rows }, name) => rows.find(({ contender }) => contender === name);

function bestPeer({ rows }, metric, among) {
  const isPeer = ({ contender }) => among?.includes(contender) ?? !NO_PEERS.includes(contender);
  const ascending = rows.filter(isPeer).sort((a, b) => a[metric] - b[metric]);
  return ascending.at(metric === 'rate' ? -1 : 0);
}

/** Our row and the best peer's, or in a case of ours alone the last row and the first. */
function pair(result, metric, among) {
  if (result.solo) return [result.rows.at(-1), result.rows[0]];
  return [rowOf(result, 'ours'), bestPeer(result, metric, among)];
}

/** Undefined if one of the two was not measured. */
export function ratio(result, metric, among) {
  const [ours, other] = pair(result, metric, among);
  return ours && other && ours[metric] / other[metric];
}

const named = (name) => (result) => result.name === name && (result.solo || result.size === SMALL);
const ofKind = (kind) => (result) => result.name.startsWith(`${kind}-`);
const speedAndCost = (title, covers, rate, cpu, more) => [
  { title: `${title}, messages/s`, covers, metric: 'rate', limit: rate, ...more },
  { title: `${title}, CPU`, covers, metric: 'cpu', limit: cpu, ...more },
];

/** `limit` is a floor for the rate, and a ceiling for every other metric. `lenient` widens it by the spread of both rows. */
const TARGETS = [
  ...speedAndCost('Consume, classic', named('consume-classic'), 1.3, 0.65),
  ...speedAndCost('Publish, classic', named('publish-classic'), 1.13, 0.64),
  ...speedAndCost('Requests, concurrent', named('rpc-100'), 1.8, 0.48, { among: RPC_BUILT_IN }),
  ...speedAndCost('Requests through a ClientProxy', ofKind('transport'), 1.25, 0.8),
  { title: 'Parking, messages/s', covers: ofKind('park'), metric: 'rate', limit: 0.8 },
  { title: 'Replay, messages/s', covers: ofKind('replay'), metric: 'rate', limit: 0.8 },
  ...LARGE.flatMap((size) =>
    speedAndCost(`${sizeName(size)} bodies`, (result) => result.size === size, 1, 1, { lenient: true }),
  ),
  ...speedAndCost('Against the previous release', ({ solo }) => !solo, 1, 1, {
    among: ['previous'],
    lenient: true,
  }),
  { title: 'Ten times the messages, live heap', covers: named('memory'), metric: 'heap', limit: 1.1 },
  { title: 'Ten times the routes, CPU', covers: named('routes'), metric: 'cpu', limit: 1.25 },
  { title: 'Ten times in flight, CPU', covers: named('in-flight'), metric: 'cpu', limit: 1.25 },
];

function verdictOn(result, { metric, limit, among, lenient }) {
  const value = ratio(result, metric, among);
  if (value === undefined) return [];
  const [ours, other] = pair(result, metric, among);
  const allowance = lenient ? (ours.spread ?? 0) + (other.spread ?? 0) : 0;
  const floor = metric === 'rate';
  const bound = floor ? limit - allowance : limit + allowance;
  return { where: result.title, value, floor, limit: bound, margin: floor ? value - bound : bound - value };
}

/** The targets that the results bear on. One that covers several cases is judged by the worst. */
export function judge(results) {
  return TARGETS.flatMap((target) => {
    const verdicts = results.filter(target.covers).flatMap((result) => verdictOn(result, target));
    const [worst] = verdicts.sort((a, b) => a.margin - b.margin);
    if (!worst) return [];
    const worstCase = verdicts.length > 1 ? worst.where : '';
    return { ...worst, title: target.title, holds: worst.margin >= 0, worstCase };
  });
}
