import type { AuthMechanism, ConnectOptions } from '../client/options.js';
import { parseUrl } from '../client/url.js';
import { mergeOptions } from '../common/records.js';
import type { BrokerOptions } from '../config/broker-options.js';
import type { Target } from '../pool/dialer.js';
import type { FieldTable } from '../protocol/field.js';
import { unknownOption, type AmqpClientOptions, type Warn } from './options.js';

/** What amqplib hands to the socket. The names that are not listed here are for TLS. */
interface SocketOptions {
  timeout?: number;
  noDelay?: boolean;
  keepAlive?: boolean;
  keepAliveDelay?: number;
  clientProperties?: FieldTable;
  credentials?: { mechanism: string; response(): Buffer };
}

interface UrlObject {
  protocol?: string;
  hostname?: string;
  port?: number | string;
  username?: string;
  password?: string;
  vhost?: string;
  frameMax?: number;
  channelMax?: number;
  heartbeat?: number;
  /** The connection manager also takes a URL with socket options of its own. */
  url?: string;
  connectionOptions?: SocketOptions;
}

type Urls = string | UrlObject | readonly (string | UrlObject)[];

interface ManagerOptions {
  heartbeatIntervalInSeconds?: number;
  reconnectTimeInSeconds?: number;
  findServers?: (callback: (urls: Urls) => void) => Urls | Promise<Urls> | undefined;
  connectionOptions?: SocketOptions;
}

const MANAGER_OPTIONS = [
  'heartbeatIntervalInSeconds',
  'reconnectTimeInSeconds',
  'findServers',
  'connectionOptions',
];
const URL_FIELDS = [
  ...['protocol', 'hostname', 'port', 'username', 'password', 'vhost'],
  ...['frameMax', 'channelMax', 'heartbeat', 'url', 'connectionOptions'],
];

/** Turns `urls` and `socketOptions`, which are written for amqp-connection-manager, into the options of a broker. */
export function brokerOptionsOf(options: AmqpClientOptions, warn: Warn): BrokerOptions {
  const manager = (options.socketOptions ?? {}) as ManagerOptions;
  const { heartbeatIntervalInSeconds, reconnectTimeInSeconds, findServers, connectionOptions } = manager;
  warnOfUnknown(manager, MANAGER_OPTIONS, 'socketOptions.', warn);
  const targets = (urls: Urls): Target[] =>
    [urls].flat().map((url) => targetOf(url, connectionOptions, warn));
  const find = (): Promise<Target[]> =>
    new Promise<Urls>((resolve, reject) => {
      // An async function may still answer through the callback.
      Promise.resolve(findServers!(resolve)).then((found) => found && resolve(found), reject);
    }).then(targets);
  return {
    url: findServers ? find : targets(options.urls ?? 'amqp://localhost'),
    connection: { heartbeat: milliseconds(heartbeatIntervalInSeconds) },
    backoff: reconnectTimeInSeconds ? [milliseconds(reconnectTimeInSeconds)!] : undefined,
    shutdownTimeout: options.gracePeriod,
  };
}

function targetOf(url: string | UrlObject, common: SocketOptions | undefined, warn: Warn): Target {
  if (typeof url === 'string') return common ? withSocketOptions(parseUrl(url), common, warn) : url;
  warnOfUnknown(url, URL_FIELDS, 'urls.', warn);
  if (url.url !== undefined) return targetOf(url.url, url.connectionOptions ?? common, warn);
  const target = mergeOptions<ConnectOptions>({
    host: url.hostname,
    port: url.port ? Number(url.port) : undefined,
    username: url.username,
    password: url.password,
    vhost: url.vhost ? decodeURIComponent(url.vhost) : undefined,
    tls: url.protocol?.startsWith('amqps'),
    frameMax: url.frameMax || undefined,
    channelMax: url.channelMax || undefined,
    heartbeat: milliseconds(url.heartbeat),
  });
  return withSocketOptions(target, common ?? {}, warn);
}

function withSocketOptions(target: ConnectOptions, socket: SocketOptions, warn: Warn): ConnectOptions {
  const { timeout, clientProperties, credentials, noDelay, keepAlive, keepAliveDelay, ...tls } = socket;
  const unused = {
    noDelay: noDelay === false,
    keepAlive,
    keepAliveDelay,
    ...(!target.tls && Object.fromEntries(Object.keys(tls).map((name) => [name, true]))),
  };
  for (const [name, isSet] of Object.entries(unused)) {
    if (isSet) warn(`The option socketOptions.connectionOptions.${name} has no effect on this connection.`);
  }
  const mechanism: AuthMechanism | undefined = credentials && {
    name: credentials.mechanism,
    respond: () => credentials.response(),
  };
  const name = clientProperties?.connection_name;
  return mergeOptions<ConnectOptions>(target, {
    connectTimeout: timeout || undefined,
    clientProperties,
    name: typeof name === 'string' ? name : undefined,
    mechanism,
    tls: target.tls && { ...(target.tls === true ? {} : target.tls), ...tls },
  });
}

function warnOfUnknown(given: object, known: readonly string[], parent: string, warn: Warn): void {
  for (const [name, value] of Object.entries(given)) {
    if (value !== undefined && !known.includes(name)) warn(unknownOption(name, known, parent));
  }
}

function milliseconds(seconds: number | undefined): number | undefined {
  return seconds === undefined ? undefined : Math.round(seconds * 1000);
}
