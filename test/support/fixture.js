import { spawn } from 'node:child_process';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { until } from './wait.js';

const LOADER = new URL('../../scripts/register-typescript.js', import.meta.url).href;

/**
 * Runs a TypeScript file as a process of its own, against the source in lib/.
 *
 * @param {string | URL} file A path, or `new URL('./fixture.ts', import.meta.url)`.
 * @param {Record<string, string>} env Added to this process's environment.
 */
export function spawnFixture(file, env = {}, { args = [], nodeArgs = [] } = {}) {
  const path = String(file).startsWith('file:') ? fileURLToPath(String(file)) : file;
  const child = spawn(process.execPath, [...nodeArgs, '--import', LOADER, path, ...args], {
    env: { ...process.env, ...env },
  });
  const lines = [];
  for (const input of [child.stdout, child.stderr]) {
    createInterface({ input }).on('line', (line) => lines.push(line));
  }

  let ended = false;
  const killAtExit = () => child.kill('SIGKILL');
  process.on('exit', killAtExit);
  const exited = new Promise((resolve, reject) => {
    child.on('error', reject).on('close', (code, signal) => {
      ended = true;
      process.off('exit', killAtExit);
      resolve({ code, signal });
    });
  });

  return {
    child,
    pid: child.pid,
    /** Every line so far, from stdout and stderr. */
    lines,
    /** Resolves with `{ code, signal }` once the process has ended and its output is read. */
    exited,
    /** Resolves with the first line, past or future, that contains the text or matches the pattern. */
    async waitForLine(pattern, { timeout = 60_000 } = {}) {
      const matches = (line) =>
        typeof pattern === 'string' ? line.includes(pattern) : line.search(pattern) >= 0;
      const wanted = () => `a line with ${pattern} from ${path}. It printed:\n${lines.slice(-50).join('\n')}`;
      await until(() => ended || lines.some(matches), wanted, { timeout });
      const line = lines.find(matches);
      if (line === undefined) throw new Error(`The process ended before ${wanted()}`);
      return line;
    },
    /** Signals the process, if it still runs, and waits for its end. */
    kill(signal = 'SIGKILL') {
      child.kill(signal);
      return exited;
    },
  };
}
