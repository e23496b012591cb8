import { spawn } from 'node:child_process';
import { PassThrough, Writable } from 'node:stream';
import { fileURLToPath } from 'node:url';
import { run } from '../../lib/cli/run.js';
import { Terminal } from '../../lib/cli/terminal.js';

const LOADER = new URL('../../scripts/register-typescript.js', import.meta.url).href;
const MAIN = fileURLToPath(new URL('../../lib/cli/main.ts', import.meta.url));

const script = (source) => `data:text/javascript,${encodeURIComponent(source)}`;

/** Node has no way to open a pseudo-terminal, so the pipes claim to be one. */
export const AS_TERMINAL = 'process.stdin.isTTY = process.stderr.isTTY = true;';

/** Has the process signal itself at its first line of progress, which is in the middle of its work. */
export const signalAtProgress = (signal) => `
  const write = process.stderr.write.bind(process.stderr);
  process.stderr.write = (text) => (text.startsWith('Read ') && process.kill(process.pid, '${signal}'), write(text));`;

export const WITHOUT_NEST = `
  import { register } from 'node:module';
  register(${JSON.stringify(
    script(`export function resolve(name, context, next) {
      if (/^(@nestjs|reflect-metadata)/.test(name)) throw new Error('It imports ' + name);
      return next(name, context);
    }`),
  )});`;

/** Starts the command line. `input: null` leaves standard input open, and `preload` is code to run first. */
export function startCli(url, args, { input = '', preload = '', stdout = 'pipe', env = {} } = {}) {
  const child = spawn(process.execPath, ['--import', LOADER, '--import', script(preload), MAIN, ...args], {
    env: { ...process.env, AMQP_URL: url, ...env },
    stdio: ['pipe', stdout, 'pipe'],
    timeout: 100_000,
    killSignal: 'SIGKILL',
  });
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr'])
    child[name]?.setEncoding('utf8').on('data', (text) => (output[name] += text));
  child.stdin.on('error', () => {});
  if (input !== null) child.stdin.end(input);
  const ended = new Promise((resolve, reject) => {
    child.on('error', reject).on('close', (code, signal) => resolve({ code, signal, ...output }));
  });
  return { child, output, ended };
}

/** The same program without a process of its own, for the many cases that differ only in their arguments. */
export async function inProcess(url, args, { input = '', writeError = undefined } = {}) {
  const output = { stdout: '', stderr: '' };
  const sink = (name, error) =>
    new Writable({ write: (chunk, _, done) => ((output[name] += chunk), done(error)) });
  const streams = {
    stdin: new PassThrough().end(input),
    stdout: sink('stdout', writeError),
    stderr: sink('stderr'),
  };
  return { code: await run(args, { AMQP_URL: url }, new Terminal(streams)), ...output };
}

export const jsonLines = ({ stdout }) =>
  stdout
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line));
