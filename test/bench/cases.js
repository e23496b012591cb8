// What is measured. A case has entrants, each a process; they take turns, round after round.
import { CONTENDERS } from './contenders/index.js';

const KIB = 1024;
const MIB = KIB * KIB;
export const SIZES = [256, 4 * KIB, MIB];

/** `counts` (messages a round) and `inFlight` go by SIZES. The counts keep a full run under 11 minutes. */
const COMPARISONS = {
  'publish-transient': {
    title: 'Confirmed publish, transient',
    options: { workload: 'publish', persistent: false },
    inFlight: [500, 500, 4],
    counts: [8000, 5000, 20],
  },
  'publish-persistent': {
    title: 'Confirmed publish, persistent',
    options: { workload: 'publish', persistent: true },
    inFlight: [500, 500, 4],
    counts: [6000, 3000, 20],
  },
  consume: {
    title: 'Consume with acks',
    options: { workload: 'consume' },
    inFlight: [500, 500, 4],
    counts: [16_000, 5000, 20],
  },
  'rpc-serial': {
    title: 'RPC, serial',
    options: { workload: 'rpc' },
    inFlight: [1, 1, 1],
    counts: [1500, 500, 5],
    // Two short rounds would end before the JIT compiler has, and time that instead.
    warmUps: [5000, 5000],
  },
  'rpc-100': {
    title: 'RPC, concurrent',
    options: { workload: 'rpc' },
    inFlight: [100, 100, 4],
    counts: [5000, 1500, 8],
  },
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

/** For our library alone, at the smallest size. */
const SCALING = {
  routes: [tenTimes('Publish and consume, ten times the routes', RELAY, 'routes', 10, 8000)],
  'in-flight': [
    tenTimes(
      'Publish, ten times in flight',
      { workload: 'publish', persistent: false },
      'inFlight',
      500,
      15_000,
    ),
    tenTimes('Consume, ten times in flight', { workload: 'consume' }, 'inFlight', 500, 15_000),
  ],
  memory: [{ title: 'Publish and consume, ten times the messages', count: 100_000, entrants: [RELAY] }],
};

export const CASES = [...Object.keys(COMPARISONS), ...Object.keys(SCALING)];

export function sizeName(size) {
  if (size % MIB === 0) return `${size / MIB} MiB`;
  return size % KIB === 0 ? `${size / KIB} KiB` : `${size} B`;
}

/** The cases that the command line asks for. */
export function planCases({ cases, contenders, sizes, count, scale, inFlight }) {
  const scaled = (usual) => count ?? Math.ceil(usual * scale);
  const chosen = (table) => Object.entries(table).filter(([name]) => cases.includes(name));

  const comparisons = sizes.flatMap((size) =>
    chosen(COMPARISONS).map(([name, { title, options, ...bySize }]) => {
      const column = SIZES.findIndex((limit) => size <= limit || limit === MIB);
      const window = (name !== 'rpc-serial' && inFlight) || bySize.inFlight[column];
      return {
        name,
        size,
        title: `${title}, ${sizeName(size)}`,
        inFlight: window,
        count: scaled(bySize.counts[column]),
        warmUp: bySize.warmUps?.[column] && scaled(bySize.warmUps[column]),
        entrants: contenders.map((contender) => ({
          label: CONTENDERS[contender],
          contender,
          size,
          inFlight: window,
          ...options,
        })),
      };
    }),
  );
  const scaling = chosen(contenders.includes('ours') ? SCALING : {}).flatMap(([name, list]) =>
    list.map(({ title, count: usual, entrants }) => ({
      name,
      title,
      scaling: true,
      count: scaled(usual),
      entrants: entrants.map((entrant) => ({ contender: 'ours', size: SIZES[0], ...entrant })),
    })),
  );
  return [...comparisons, ...scaling];
}
