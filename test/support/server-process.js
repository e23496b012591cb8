import { spawn } from 'node:child_process';
import { isListening } from './ports.js';
import { until } from './wait.js';

// The shell becomes the server. Its subshell waits for our end of stdin to close, which happens however
// we end (SIGKILL too), and then kills the process group that it shares with the server alone.
const TIED_TO_PARENT = 'exec 3<&0; (read _ <&3; kill -9 0) >/dev/null 2>&1 & exec "$@" </dev/null 3<&-';

/** False under `npm run test:quick`, where every server counts as not installed. */
export const serversAllowed = () => process.env.TEST_SERVERS !== 'none';

/**
 * Starts a server that neither outlives this process nor keeps it alive, and resolves once it listens on
 * every one of `ports`.
 */
export async function startServerProcess(command, args, { ports, env, cwd, timeout = 110_000 }) {
  if (!serversAllowed()) {
    throw new Error(`test:quick starts no ${command}. Move this test into a suite that declares its server.`);
  }
  const child = spawn('sh', ['-c', TIED_TO_PARENT, 'sh', command, ...args], { env, cwd, detached: true });
  let output = '';
  let running = true;
  const exited = new Promise((resolve) => child.on('exit', resolve).on('error', resolve)).then(() => {
    running = false;
  });
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (chunk) => (output = (output + chunk).slice(-8000)));
  }
  for (const handle of [child, child.stdin, child.stdout, child.stderr]) handle.unref();

  async function end(signal) {
    child.ref();
    child.kill(signal);
    await exited;
  }

  try {
    await until(
      async () => !running || (await Promise.all(ports.map(isListening))).every(Boolean),
      () => `${command} to listen on ${ports.join(', ')}. It printed:\n${output}`,
      { timeout, interval: 50 },
    );
    if (!running) throw new Error(`${command} ended while starting. It printed:\n${output}`);
  } catch (error) {
    await end('SIGKILL');
    throw error;
  }
  return { pid: child.pid, isRunning: () => running, end };
}
