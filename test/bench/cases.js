// What is measured. A case has entrants, which take turns, round after round.
import { CONTENDERS } from './contenders/index.js';

const KIB = 1024;
const MIB = KIB * KIB;
export const SIZES = [256, 4 * KIB, MIB];

const MOVERS = { ours: {}, previous: {}, amqplib: {} };
const TRANSPORTS = { ours: { file: 'transport', label: 'AmqpServer and AmqpClient' }, microservices: {} };

const moving = (title, workload, queueType) => ({
  title: `${title}, ${queueType}`,
  options: { workload, queueType },
  only: MOVERS,
  inFlight: [500],
  counts: [25_000],
});

const throughTransport = (noAck) => ({
  title: `Requests through a ClientProxy, noAck: ${noAck}`,
  options: { workload: 'rpc', noAck, asWritten: true },
  only: TRANSPORTS,
  inFlight: [100],
  counts: [15_000],
});

/** `only` narrows a case to some contenders. `counts` (messages a round) and `inFlight` go by SIZES. A case is left out at a size that has no count. */
const COMPARISONS = {
  'publish-classic': {
    title: 'Publish, classic',
    options: { workload: 'publish' },
    inFlight: [500, 500, 4],
    counts: [40_000, 20_000, 200],
  },
  'publish-quorum': {
    title: 'Publish, quorum',
    options: { workload: 'publish', queueType: 'quorum' },
    inFlight: [500],
    counts: [35_000],
  },
  'consume-classic': {
    title: 'Consume, classic',
    options: { workload: 'consume' },
    inFlight: [500, 500, 4],
    counts: [50_000, 20_000, 200],
  },
  'consume-quorum': {
    title: 'Consume, quorum',
    options: { workload: 'consume', queueType: 'quorum' },
    inFlight: [500],
    counts: [60_000],
  },
  'rpc-100': {
    title: 'Requests, concurrent',
    options: { workload: 'rpc' },
    inFlight: [100, 100, 4],
    counts: [15_000, 8000, 60],
  },
  'rpc-serial': {
    title: 'Requests, serial',
    options: { workload: 'rpc' },
    inFlight: [1],
    counts: [3000],
    // With fewer calls the round would time the JIT compiler.
    warmUp: 3000,
  },
  'transport-manual': throughTransport(false),
  'transport-auto': throughTransport(true),
  'park-classic': moving('Parking', 'park', 'classic'),
  'park-quorum': moving('Parking', 'park', 'quorum'),
  'replay-classic': moving('Replay', 'replay', 'classic'),
  'replay-quorum': moving('Replay', 'replay', 'quorum'),
};

const tenTimes = (title, options, setting, base, count) => ({
  title,
  count,
  entrants: [base, 10 * base].map((value) => ({
    label: `${value} ${setting === 'routes' ? 'routes' : 'in flight'}`,
    ...options,
    [setting]: value,
  })),
});

const RELAY = { workload: 'relay', inFlight: 500 };

/** Each is set up in contenders/app.js. */
const FEATURES = {
  plain: 'A plain handler',
  enhancers: 'With a guard, a pipe and a schema',
  correlationId: 'With a correlationId',
  telemetry: 'With telemetry',
  failures: 'With one message in ten failing',
};

/** For our library alone, at the smallest size. Each entrant is compared with the first. */
const SOLO = {
  app: [
    {
      title: 'Consume, in an app',
      count: 30_000,
      entrants: Object.entries(FEATURES).map(([feature, label]) => ({
        label,
        feature,
        contender: 'app',
        workload: 'consume',
        inFlight: 500,
      })),
    },
  ],
  routes: [tenTimes('Publish and consume, ten times the routes', RELAY, 'routes', 10, 30_000)],
  'in-flight': [
    tenTimes('Publish, ten times in flight', { workload: 'publish' }, 'inFlight', 500, 60_000),
    tenTimes('Consume, ten times in flight', { workload: 'consume' }, 'inFlight', 500, 60_000),
  ],
  memory: [{ title: 'Publish and consume, ten times the messages', count: 100_000, entrants: [RELAY] }],
};

export const CASES = [...Object.keys(COMPARISONS), ...Object.keys(SOLO)];

export function sizeName(size) {
  if (size % MIB === 0) return `${size / MIB} MiB`;
  return size % KIB === 0 ? `${size / KIB} KiB` : `${size} B`;
}

/** The cases that the command line asks for. */
export function planCases({ cases, contenders, sizes, count, scale, inFlight, warmUp }, previousRelease) {
  const scaled = (usual) => count ?? Math.ceil(usual * scale);
  const amounts = (usual, usualWarmUp) => ({
    count: scaled(usual),
    warmUp: warmUp ?? Math.ceil(usualWarmUp ? usualWarmUp * scale : scaled(usual) / 5),
  });
  const chosen = (table) => Object.entries(table).filter(([name]) => cases.includes(name));

  const comparisons = sizes.flatMap((size) =>
    chosen(COMPARISONS).flatMap(([name, { title, options, only, warmUp: usualWarmUp, ...bySize }]) => {
      const column = SIZES.findIndex((limit) => size <= limit || limit === MIB);
      const entered = contenders.filter((contender) => !only || contender in only);
      if (!bySize.counts[column] || entered.length === 0) return [];
      const window = (name !== 'rpc-serial' && inFlight) || bySize.inFlight[column];
      return {
        name,
        size,
        title: `${title}, ${sizeName(size)}`,
        inFlight: window,
        ...amounts(bySize.counts[column], usualWarmUp),
        entrants: entered.map((contender) => ({
          label: CONTENDERS[contender],
          contender,
          size,
          inFlight: window,
          ...options,
          ...(contender === 'previous' && { file: 'ours', library: `${previousRelease}/lib/index.js` }),
          ...only?.[contender],
        })),
      };
    }),
  );
  const solo = chosen(contenders.includes('ours') ? SOLO : {}).flatMap(([name, list]) =>
    list.map(({ title, count: usual, entrants }) => ({
      name,
      title,
      solo: true,
      ...amounts(usual),
      entrants: entrants.map((entrant) => ({ contender: 'ours', size: SIZES[0], ...entrant })),
    })),
  );
  return [...comparisons, ...solo];
}
