import { basename } from 'node:path';
import { checkOptions } from '../client/check-options.js';
import { DEFAULT_INCOMING_BODY, type ConnectOptions } from '../client/options.js';
import { DEFAULT_BACKOFF } from '../common/backoff.js';
import type { AmqpLogger } from '../common/log.js';
import { mergeOptions } from '../common/records.js';
import type { LargeIntegers } from '../serialization/json.js';
import type { Limits } from '../pipeline/route-context.js';
import type { Serializer } from '../serialization/serializers.js';
import type { UrlOption } from '../pool/dialer.js';
import { DEFAULT_TABLE_DEPTH } from '../protocol/table-reader.js';
import { sparingBuiltIns } from '../topology/declarations.js';
import type { Naming, TopologyConfig } from '../topology/topology.js';
import type { IncomingOptions, OutgoingOptions, Pipeline } from './route-options.js';
import { brokerSchema } from './schemas.js';

/** The part of the configuration that feature modules can add to. */
export interface RoutingOptions {
  /** What must exist on the broker. */
  topology?: Omit<TopologyConfig, 'mode' | 'queueType' | 'declareFailureQueues'>;
  /** Lists of plugs, by the name that `pipeThrough` uses. */
  pipelines?: Readonly<Record<string, Pipeline>>;
  /** Incoming routes by name. These options win over a decorator's. */
  incoming?: Readonly<Record<string, IncomingOptions>>;
  /** Outgoing routes by name. */
  outgoing?: Readonly<Record<string, OutgoingOptions>>;
}

/** What an adapter from `nestjs-amqp-broker/database` returns. */
export interface Database {
  readonly dialect: 'postgres' | 'mysql';
}

/** Everything about one broker. Every duration is in milliseconds. */
export interface BrokerOptions extends RoutingOptions {
  /** `memory://` is a broker in this process. @default `AMQP_URL`, else `RABBITMQ_URL`, else 'amqp://localhost' */
  url?: UrlOption;
  /** The `appId` of messages, and the name of connections. @default the package's name, else its folder's */
  appName?: string;
  /** TLS, heartbeat, credentials and the like, for every URL. */
  connection?: Omit<ConnectOptions, 'limits' | 'signal'>;
  /** How many connections publish, and how many consume. @default one each */
  pool?: { publishers?: number; consumers?: number };
  /** The waits between attempts to recover. The last repeats. @default [0, 100, 500, 1000, 5000] */
  backoff?: readonly number[];
  /** Whether the app's start waits for the broker. @default 'wait' */
  startup?: 'wait' | 'background';
  /** @default 30_000 */
  startupTimeout?: number;
  /** For running handlers to finish, and publishes to be confirmed. @default 30_000 */
  shutdownTimeout?: number;
  topology?: TopologyConfig;
  /** Options for every route. */
  defaults?: { incoming?: IncomingOptions; outgoing?: OutgoingOptions };
  /** Run on every route, outside its own plugs, whatever its `pipeThrough` and `basePipeline`. */
  plugs?: { incoming?: Pipeline; outgoing?: Pipeline };
  /** `timeout` is how long a request waits for its reply. @default 30_000 */
  request?: { timeout?: number };
  limits?: Partial<Limits>;
  /** By content type. */
  serializers?: Readonly<Record<string, Serializer>>;
  /** What a JSON integer past 2^53 becomes. For 64-bit ids, choose `'always-bigint'` or `'always-string'`. @default 'bigint' */
  largeIntegers?: LargeIntegers;
  /** Maps every queue and exchange name, for example to add the environment. */
  naming?: Naming;
  /** Where the outbox and the inbox are, such as `pgDatabase(pool)`. @default none */
  database?: Database;
  /** `false` starts no subscription. @default true */
  consume?: boolean;
  /**
   * Tell other instances, through the broker, what this one consumes and how it is doing.
   * @default on if a route has `partitions` or a shared `rateLimit`, or the dashboard is registered
   */
  announce?: boolean;
  /** `false` logs nothing. @default Nest's logger */
  logger?: AmqpLogger | false;
}

/** The options that are not about routes, with every default filled in. It holds no credentials. */
export interface Settings {
  appName: string;
  pool: { publishers: number; consumers: number };
  backoff: readonly number[];
  startup: 'wait' | 'background';
  startupTimeout: number;
  shutdownTimeout: number;
  requestTimeout: number;
  limits: Required<Limits>;
  naming: Naming;
  consume: boolean;
  announce: boolean | undefined;
  declareFailureQueues: boolean;
}

export const DEFAULT_TIMEOUT = 30_000;
const MIB = 1024 * 1024;

const DEFAULT_LIMITS: Required<Limits> = {
  outgoingBody: 16 * MIB,
  incomingBody: DEFAULT_INCOMING_BODY,
  inflationRatio: 200,
  tableDepth: DEFAULT_TABLE_DEPTH,
  unconfirmedBytes: 256 * MIB,
};

export function toSettings(options: BrokerOptions): Settings {
  checkOptions(brokerSchema, options, 'Invalid AmqpModule options');
  return {
    appName: options.appName ?? (process.env.npm_package_name || basename(process.cwd()) || 'app'),
    pool: { publishers: options.pool?.publishers ?? 1, consumers: options.pool?.consumers ?? 1 },
    backoff: options.backoff ?? DEFAULT_BACKOFF,
    startup: options.startup ?? 'wait',
    startupTimeout: options.startupTimeout ?? DEFAULT_TIMEOUT,
    shutdownTimeout: options.shutdownTimeout ?? DEFAULT_TIMEOUT,
    requestTimeout: options.request?.timeout ?? DEFAULT_TIMEOUT,
    limits: mergeOptions<Partial<Limits>>(DEFAULT_LIMITS, options.limits) as Required<Limits>,
    naming: sparingBuiltIns(options.naming),
    consume: options.consume ?? true,
    announce: options.announce,
    declareFailureQueues: options.topology?.declareFailureQueues ?? false,
  };
}
