import { execFile } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { rmSync } from 'node:fs';
import { mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { createCertificates } from './certificates.js';
import { freePort, LOOPBACK } from './ports.js';
import { findRabbit, installChosenRelease, rabbitAtLeast } from './releases.js';
import { serversAllowed, startServerProcess } from './server-process.js';

const MEMORY_WATERMARK = '0.4';
const ERLANG_FLAGS = [
  '-start_epmd false',
  '-kernel inet_dist_use_interface {127,0,0,1}',
  '+sbwt none +sbwtdcpu none +sbwtdio none',
].join(' ');

/** Whether private nodes can be started on this machine. */
export function rabbitInstalled() {
  return serversAllowed() && findRabbit() !== undefined;
}

/**
 * Starts a RabbitMQ node that shares nothing with any other. End it with `close()`.
 *
 * @param {object} [options]
 * @param {string | Record<string, unknown>} [options.config] Settings for rabbitmq.conf, as text or by key.
 * @param {Record<string, number>} [options.advanced] Settings of the `rabbit` application that rabbitmq.conf has no key for.
 * @param {string[]} [options.plugins] Plugins to enable. `rabbitmq_management` listens at `node.managementUrl`.
 * @param {boolean} [options.tls] Adds a TLS listener, described by `node.tls`.
 */
export async function startRabbit(options = {}) {
  const { nodes, close } = await startCluster(1, options);
  return Object.assign(nodes[0], { close });
}

/** Starts `size` clustered nodes, each with the options of {@link startRabbit}. */
export async function startCluster(size = 3, options = {}) {
  await installChosenRelease();
  // A port that was free when it was chosen can be taken by the time a node binds it.
  for (let triesLeft = 2; ; triesLeft--) {
    try {
      return await bootCluster(size, options);
    } catch (error) {
      if (triesLeft === 0 || !/could not bind|in use|eaddrinuse/i.test(error.message)) throw error;
    }
  }
}

async function bootCluster(size, options) {
  const rabbit = findRabbit();
  if (!rabbit) {
    throw new Error('No RabbitMQ: choose a release with TEST_RABBITMQ, or a folder with TEST_RABBITMQ_BIN');
  }
  const home = await mkdtemp(join(tmpdir(), 'rabbit-'));
  const removal = { recursive: true, force: true, maxRetries: 5 };
  const nodes = [];
  let epmd;

  function closeAtExit() {
    void close();
    rmSync(home, removal);
  }
  async function close() {
    process.off('exit', closeAtExit);
    await Promise.all([...nodes.map((node) => node.kill()), epmd?.end('SIGKILL')]);
    await rm(home, removal);
  }
  process.on('exit', closeAtExit);

  try {
    await writeFile(join(home, '.erlang.cookie'), randomBytes(16).toString('hex'), { mode: 0o400 });
    const epmdPort = await freePort();
    const env = {
      PATH: rabbit.path,
      LANG: 'C.UTF-8',
      HOME: home,
      ERL_EPMD_ADDRESS: LOOPBACK,
      ERL_EPMD_PORT: String(epmdPort),
      ERL_AFLAGS: ERLANG_FLAGS,
    };
    epmd = await startServerProcess('epmd', [], { env, ports: [epmdPort] });
    for (let index = 1; index <= size; index++) {
      nodes.push(await prepareNode(rabbit, `rabbit${index}@localhost`, env, nodes[0], options));
    }
    // The first node forms the cluster; the others join it as they boot.
    await nodes[0].start();
    await Promise.all(nodes.slice(1).map((node) => node.start()));
  } catch (error) {
    await close();
    throw error;
  }
  return { nodes, urls: nodes.map((node) => node.url), close };
}

async function prepareNode({ bin, version }, name, clusterEnv, seed, options) {
  const { config = {}, advanced = {}, plugins = [], tls: withTls = false } = options;
  const folder = join(clusterEnv.HOME, name);
  await mkdir(folder);
  const port = await freePort();
  const tls = withTls ? await prepareTls(folder) : undefined;
  const managementPort = plugins.includes('rabbitmq_management') ? await freePort() : undefined;
  const env = {
    ...clusterEnv,
    RABBITMQ_NODENAME: name,
    RABBITMQ_DIST_PORT: String(await freePort()),
    RABBITMQ_CTL_DIST_PORT_MIN: '0',
    RABBITMQ_CTL_DIST_PORT_MAX: '0',
    RABBITMQ_CONF_ENV_FILE: join(folder, 'rabbitmq-env.conf'),
    RABBITMQ_CONFIG_FILE: join(folder, 'rabbitmq.conf'),
    RABBITMQ_CONFIG_FILES: join(folder, 'conf.d'),
    RABBITMQ_ADVANCED_CONFIG_FILE: join(folder, 'advanced.config'),
    RABBITMQ_ENABLED_PLUGINS_FILE: join(folder, 'enabled_plugins'),
    RABBITMQ_MNESIA_BASE: join(folder, 'data'),
    RABBITMQ_LOG_BASE: join(folder, 'log'),
    // Makes the start script exec the VM, so that the pid we signal is the broker's.
    RUNNING_UNDER_SYSTEMD: 'true',
  };
  const settings = {
    'listeners.tcp.1': `${LOOPBACK}:${port}`,
    'vm_memory_high_watermark.relative': MEMORY_WATERMARK,
    ...(seed && {
      'cluster_formation.peer_discovery_backend': 'classic_config',
      'cluster_formation.classic_config.nodes.1': seed.name,
    }),
    // Debian's build permits what RabbitMQ's own refuses.
    ...(rabbitAtLeast('4.3', version) && { 'deprecated_features.permit.transient_nonexcl_queues': false }),
    ...(managementPort && { 'management.tcp.ip': LOOPBACK, 'management.tcp.port': managementPort }),
    ...tls?.settings,
    ...(typeof config === 'string' ? parseSettings(config) : config),
  };
  const lines = Object.entries(settings).map(([key, value]) => `${key} = ${value}\n`);
  await writeFile(env.RABBITMQ_CONFIG_FILE, lines.join(''));
  const terms = Object.entries(advanced).map(([key, value]) => `{${key}, ${value}}`);
  await writeFile(env.RABBITMQ_ADVANCED_CONFIG_FILE, `[{rabbit, [${terms.join(', ')}]}].\n`);
  await writeFile(env.RABBITMQ_ENABLED_PLUGINS_FILE, `[${plugins.join(',')}].\n`);

  let server;
  let starting;
  async function run(tool, ...args) {
    const command = [join(bin, tool), ['--quiet', ...args.map(String)]];
    return (await promisify(execFile)(...command, { env, cwd: folder, maxBuffer: 2 ** 26 })).stdout;
  }
  const ctl = (...args) => run('rabbitmqctl', ...args);
  async function end(signal) {
    // A failed start is reported to whoever asked for it.
    if (starting) await starting.catch(() => {});
    await server?.end(signal);
  }

  return {
    name,
    version,
    port,
    url: `amqp://guest:guest@${LOOPBACK}:${port}`,
    folder,
    logFile: join(env.RABBITMQ_LOG_BASE, `${name}.log`),
    tls: tls?.endpoint,
    managementUrl: managementPort && `http://${LOOPBACK}:${managementPort}`,
    get pid() {
      return server?.pid;
    },
    get running() {
      return server?.isRunning() ?? false;
    },
    /** Runs rabbitmqctl on this node and resolves with its output. */
    ctl,
    /** The same for another of RabbitMQ's tools, such as `rabbitmq-queues`. */
    run,
    /** Starts the node on the same ports and data, unless it is running. */
    async start() {
      if (server?.isRunning()) return;
      const ports = [port, tls?.endpoint.port, managementPort].filter(Boolean);
      starting ??= startServerProcess(join(bin, 'rabbitmq-server'), [], { env, cwd: folder, ports });
      try {
        server = await starting;
      } finally {
        starting = undefined;
      }
    },
    /** Shuts the node down in order, keeping its data. */
    stop: () => end('SIGTERM'),
    /** Crashes the node, keeping its data. */
    kill: () => end('SIGKILL'),
    /** Raises or clears the memory alarm, which blocks publishers on the whole cluster. */
    async alarm(on = true) {
      await ctl('set_vm_memory_high_watermark', on ? '0' : MEMORY_WATERMARK);
    },
  };
}

async function prepareTls(folder) {
  const { authority, server, client } = await createCertificates(folder);
  const port = await freePort();
  return {
    settings: {
      'listeners.ssl.1': `${LOOPBACK}:${port}`,
      'ssl_options.cacertfile': authority.certFile,
      'ssl_options.certfile': server.certFile,
      'ssl_options.keyfile': server.keyFile,
      'ssl_options.verify': 'verify_peer',
      'ssl_options.fail_if_no_peer_cert': false,
    },
    endpoint: {
      port,
      url: `amqps://guest:guest@${LOOPBACK}:${port}`,
      ca: authority.cert,
      caFile: authority.certFile,
      ...client,
    },
  };
}

function parseSettings(text) {
  return Object.fromEntries(
    [...text.matchAll(/^\s*([^#\s=]+)\s*=\s*(.*)$/gm)].map((match) => match.slice(1)),
  );
}
