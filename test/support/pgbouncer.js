import { existsSync } from 'node:fs';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { unprivileged } from './database-server.js';
import { freePort, LOOPBACK } from './ports.js';
import { serversAllowed, startServerProcess } from './server-process.js';

const PGBOUNCER = process.env.TEST_PGBOUNCER_BIN ?? '/usr/sbin/pgbouncer';

export const pgBouncerInstalled = () => serversAllowed() && existsSync(PGBOUNCER);

/** A private PgBouncer in transaction mode, in front of the database at `url`. Each transaction gets another session. */
export async function startPgBouncer(url) {
  const target = new URL(url);
  const folder = await mkdtemp(join(tmpdir(), 'amqp-pgbouncer-'));
  const port = await freePort();
  const password = target.password && ` password=${decodeURIComponent(target.password)}`;
  const settings = [
    '[databases]',
    `* = host=${target.hostname} port=${target.port || 5432} user=${target.username}${password}`,
    '[pgbouncer]',
    `listen_addr = ${LOOPBACK}`,
    `listen_port = ${port}`,
    'unix_socket_dir =',
    'auth_type = any',
    'pool_mode = transaction',
    'server_round_robin = 1',
    'server_reset_query_always = 1',
  ];
  await writeFile(join(folder, 'pgbouncer.ini'), settings.join('\n'));
  const [command, ...args] = [...(await unprivileged(folder)), PGBOUNCER, 'pgbouncer.ini'];
  const server = await startServerProcess(command, args, { ports: [port], cwd: folder });
  return {
    url: Object.assign(target, { hostname: LOOPBACK, port }).href,
    async close() {
      await server.end('SIGKILL');
      await rm(folder, { recursive: true });
    },
  };
}
