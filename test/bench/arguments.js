import { join, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { CASES } from './cases.js';
import { CONTENDERS } from './contenders/index.js';
import { ROOT } from './setup.js';
import { bodies } from './wire.js';

export const USAGE = `npm run bench -- [flags]

  --cases A,B       ${CASES.join(', ')}
                    (the start of a name will do: publish, rpc)
  --contenders A,B  ${Object.keys(CONTENDERS).join(', ')}
  --sizes A,B       body sizes of the comparisons (default: 256,1m; also 4k)
  --rounds N        rounds, each with a new process (default: 5)
  --count N         messages a round, in every case
  --scale X         multiplies the usual counts instead
  --in-flight N     window and prefetch of the comparisons, serial RPC aside
  --warm-up N       messages before the clock starts (default: a fifth of a round)
  --no-build        uses dist/esm as it is
  --profile DIR     writes a .cpuprofile of each measured round, which slows it
  --save FILE       writes the results, with every round, as JSON
  --load FILE       reports saved results instead of measuring
  --write           updates performance.md, performance.svg and results.md
  --docs DIR        where those are (default: docs/reference, and test/bench for results.md)`;

const VALUES = 'cases contenders sizes rounds count scale in-flight warm-up profile save load docs'.split(
  ' ',
);
const SWITCHES = 'no-build write help'.split(' ');

function choose(flag, list, known) {
  const starts = list?.split(',') ?? [''];
  const unknown = starts.find((start) => !known.some((name) => name.startsWith(start)));
  if (unknown) throw new Error(`--${flag} has no '${unknown}'. Choose from ${known.join(', ')}.`);
  return known.filter((name) => starts.some((start) => name.startsWith(start)));
}

function parseSize(text) {
  const [, digits, unit] = /^(\d+)([km]?)$/i.exec(text) ?? [];
  if (!digits) throw new Error(`--sizes takes sizes such as 256, 4k and 1m, not '${text}'.`);
  const size = digits * { '': 1, k: 2 ** 10, m: 2 ** 20 }[unit.toLowerCase()];
  bodies(size); // throws if it is too small
  return size;
}

export function parseArguments(args) {
  const { values } = parseArgs({
    args,
    options: Object.fromEntries([
      ...VALUES.map((flag) => [flag, { type: 'string' }]),
      ...SWITCHES.map((flag) => [flag, { type: 'boolean' }]),
    ]),
  });
  function positive(flag, whole = true) {
    if (values[flag] === undefined) return undefined;
    const value = Number(values[flag]);
    if (value > 0 && (whole ? Number.isInteger(value) : Number.isFinite(value))) return value;
    throw new Error(`--${flag} takes a positive ${whole ? 'integer' : 'number'}, not '${values[flag]}'.`);
  }
  // npm runs scripts in the root, and remembers where the user was.
  const path = (flag) => values[flag] && resolve(process.env.INIT_CWD ?? '.', values[flag]);
  // The flags that change the figures; paths stay out of the docs.
  const shaping = ['cases', 'contenders', 'sizes', 'rounds', 'count', 'scale', 'in-flight', 'warm-up']
    .filter((flag) => values[flag])
    .map((flag) => `--${flag} ${values[flag]}`);
  if (values.write && values.profile) throw new Error('--profile distorts the figures: drop it or --write.');

  return {
    cases: choose('cases', values.cases, CASES),
    contenders: choose('contenders', values.contenders, Object.keys(CONTENDERS)),
    sizes: [...new Set((values.sizes ?? '256,1m').split(',').map(parseSize))],
    rounds: positive('rounds') ?? 5,
    count: positive('count'),
    scale: positive('scale', false) ?? 1,
    inFlight: positive('in-flight'),
    warmUp: positive('warm-up'),
    build: !values['no-build'],
    profile: path('profile'),
    save: path('save'),
    load: path('load'),
    write: values.write,
    docs: path('docs') ?? join(ROOT, 'docs/reference'),
    tables: path('docs') ?? import.meta.dirname,
    help: values.help,
    command: ['npm run bench', ...(shaping.length > 0 ? ['--', ...shaping] : [])].join(' '),
  };
}
