import type { Channel } from '../client/channel.js';
import { describeTarget } from '../client/confirms.js';
import { ChannelError } from '../client/errors.js';
import type { ConnectOptions } from '../client/options.js';
import { resolveTarget } from '../client/url.js';
import type { EventLoopWatch } from '../common/event-loop-watch.js';
import type { Log } from '../common/log.js';
import { reasonOf, sentence } from '../common/thrown.js';
import type { BrokerOptions, Settings } from '../config/broker-options.js';
import { Dialer } from '../pool/dialer.js';
import { Pool } from '../pool/pool.js';
import type { TopologyKeeper } from '../topology/keeper.js';
import type { Events } from './events.js';
import { isMemory, type MemoryAccess } from './lazy-memory.js';

/**
 * RabbitMQ takes no larger body. A body that is over the app's own limit must be received whole, to be parked whole.
 */
const LARGEST_BODY = 512 * 1024 * 1024;

export const defaultUrl = (env: NodeJS.ProcessEnv): string =>
  env.AMQP_URL || env.RABBITMQ_URL || 'amqp://localhost';

/** Opens connections to what the options say. */
export function createDialer(
  options: BrokerOptions,
  settings: Settings,
  log: Log,
  memory: MemoryAccess,
): Dialer {
  const { incomingBody, tableDepth } = settings.limits;
  const url = options.url ?? defaultUrl(process.env);
  const connection: ConnectOptions = {
    ...options.connection,
    name: options.connection?.name ?? settings.appName,
    limits: { incomingBody: Math.max(incomingBody, LARGEST_BODY), tableDepth },
  };
  // A malformed URL stops the start, even a start that does not wait for the broker.
  for (const target of typeof url === 'function' ? [] : [url].flat()) {
    if (isMemory(target)) {
      memory.expect(target);
      mentionMemory(log);
    } else resolveTarget(target, connection);
  }
  return new Dialer(
    url,
    connection,
    (target) => (isMemory(target) ? memory.target(target) : target),
    (error) =>
      log.trouble(
        'token',
        `The token of a connection could not be refreshed, and is about to expire. ${sentence(error)} Still trying.`,
      ),
  );
}

export interface PoolParts {
  settings: Settings;
  keeper: TopologyKeeper;
  events: Events;
  log: Log;
}

/** The pool of one broker, which puts the topology on each new connection. */
export function createPool(dialer: Dialer, { settings, keeper, events, log }: PoolParts): Pool {
  const pool: Pool = new Pool({
    ...settings.pool,
    unconfirmedBytes: settings.limits.unconfirmedBytes,
    backoff: settings.backoff,
    dial: (label, signal) => dialer.dial(label, signal),
    prepare: (opened, link) => {
      const running = link.hasConnected || settings.startup === 'background';
      return keeper[running ? 'applyAgain' : 'applyFirst'](opened, link === pool.owner);
    },
    report: events.emit,
    watchUnconfirmed: (channel) => reportLosses(channel, events, log),
    onChannelQuota: (limit) =>
      log.trouble(
        'channel quota',
        `The broker limits the channels of this user to ${limit}, over all its instances. From now on this app ` +
          'waits for a free channel, which can slow its retries. To avoid that, raise max-channels.',
        'warn',
      ),
  });
  return pool;
}

function mentionMemory(log: Log): void {
  const what = 'memory:// is a broker in this process, for tests and development. It stores nothing on disk.';
  if (process.env.NODE_ENV !== 'production') return log.warn(what);
  log.error(
    `${what} NODE_ENV is production: no other process gets these messages, and a restart loses them. Set url or AMQP_URL to a RabbitMQ broker.`,
  );
}

function reportLosses(channel: Channel, events: Events, log: Log): void {
  channel.on('return', (returned) => {
    const { exchange, routingKey, properties } = returned;
    log.trouble(
      `returned ${exchange}`,
      `An unconfirmed message for ${describeTarget(returned)} reached no queue.`,
    );
    events.emit({ type: 'returned', exchange, routingKey, messageId: properties.messageId });
  });
  channel.on('close', (error) => {
    if (error instanceof ChannelError)
      log.trouble(error.message, `Unconfirmed messages were lost. ${reasonOf(error)}`);
  });
}

/** Keeps the pool's acks and heartbeats going while handlers hold the event loop. Returns the function that ends that. */
export function keepAlive(pool: Pool, eventLoop: EventLoopWatch, log: Log): () => void {
  const stopSending = eventLoop.on('busy', () => {
    for (const link of pool.links) link.connection?.keepAlive();
  });
  const stopLogging = eventLoop.on('stalled', (duration, handler) => {
    const heartbeat = Math.min(
      ...pool.links.map(({ connection }) => connection?.tuning.heartbeat || Infinity),
    );
    if (duration <= heartbeat) return;
    const last = handler === undefined ? '' : ` The last handler to run was ${handler}.`;
    log.trouble(
      'stalled',
      `The event loop was held for ${duration} ms, longer than the heartbeat of ${heartbeat} ms.${last} ` +
        'The broker may drop the connections and deliver unacked messages again. Move the work to a worker thread, or raise connection.heartbeat.',
    );
  });
  return () => {
    stopSending();
    stopLogging();
  };
}
