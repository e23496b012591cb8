import { readFileSync } from 'node:fs';
import type { ConnectionOptions as TlsOptions } from 'node:tls';
import { mergeOptions } from '../common/records.js';
import { describeThrown } from '../common/thrown.js';
import { ConfigError } from '../protocol/errors.js';
import { checkOptions } from './check-options.js';
import { connectSchema, type ConnectOptions, type Mechanism } from './options.js';

const URL_SHAPE = /^(amqps?):\/\/([^/?#]*)(?:\/([^?#]*))?(?:\?([^#]*))?$/i;
const HOST_AND_PORT = /^(?:\[([\da-f:.]+)\]|([^:[\]]*))(?::(\d*))?$/i;

// No error here quotes the URL: when it is malformed, the password may be in any part of it.
function invalid(why: string): ConfigError {
  return new ConfigError(`Invalid AMQP URL: ${why}. The form is amqp[s]://user:password@host:port/vhost.`);
}

function decode(part: string | undefined): string | undefined {
  try {
    return part && decodeURIComponent(part);
  } catch {
    throw invalid('it has a broken percent-escape; write a literal % as %25');
  }
}

/** Reads an AMQP URL. An empty vhost (a trailing slash) means `/`, since no broker has a vhost without a name. */
export function parseUrl(url: string): ConnectOptions {
  if (!/^amqps?:\/\//i.test(url.trim())) throw invalid('it does not start with amqp:// or amqps://');
  const [, scheme, authority, path = '', query = ''] = URL_SHAPE.exec(url.trim()) ?? [];
  if (authority === undefined || `${path}${query}`.includes('@')) {
    throw invalid('percent-encode any / ? # or @ in the user, password and vhost');
  }
  if (path.includes('/') && path !== '/') throw invalid('write a / in the vhost as %2F');
  const at = authority.lastIndexOf('@');
  const address = HOST_AND_PORT.exec(authority.slice(at + 1));
  if (!address) throw invalid('the host or port is malformed (an IPv6 address needs brackets)');
  const host = address[1] ?? decode(address[2]);
  if (!address[1] && !/^[\p{L}\p{N}._-]*$/u.test(host ?? '')) throw invalid('the host name is malformed');
  const [username, ...password] = at < 0 ? [] : authority.slice(0, at).split(':');
  const parameters = new URLSearchParams(query);
  const mechanisms = parameters.getAll('auth_mechanism').map((name) => name.toUpperCase() as Mechanism);
  const number = (key: string, unit = 1): number | undefined => {
    const text = parameters.get(key);
    if (text !== null && !/^\d+$/.test(text)) throw invalid(`${key} must be a whole number`);
    return text === null ? undefined : Number(text) * unit;
  };
  const options = mergeOptions<ConnectOptions>({
    host: host || undefined,
    port: address[3] ? Number(address[3]) : undefined,
    username: decode(username),
    password: password.length > 0 ? decode(password.join(':')) : undefined,
    vhost: decode(path) || undefined,
    tls: scheme!.toLowerCase() === 'amqps' ? tlsOptions(parameters) : undefined,
    mechanism: mechanisms.length > 0 ? mechanisms : undefined,
    heartbeat: number('heartbeat', 1000),
    connectTimeout: number('connection_timeout'),
    channelMax: number('channel_max') || undefined,
    frameMax: number('frame_max') || undefined,
  });
  if (options.port === 0 || options.port! > 65_535) throw invalid('the port is out of range');
  checkOptions(connectSchema, options, 'Invalid AMQP URL');
  return options;
}

function tlsOptions(parameters: URLSearchParams): TlsOptions {
  const file = (key: string): Buffer | undefined => {
    try {
      return parameters.has(key) ? readFileSync(parameters.get(key)!) : undefined;
    } catch (error) {
      // The code alone: the message has the path, which a missing & joins to the key's password.
      throw new ConfigError(`Cannot read the ${key} of the AMQP URL: ${describeThrown(error).code}.`);
    }
  };
  return mergeOptions<TlsOptions>({
    ca: file('cacertfile'),
    cert: file('certfile'),
    key: file('keyfile'),
    passphrase: parameters.get('password') ?? undefined,
    servername: parameters.get('server_name_indication') ?? undefined,
    rejectUnauthorized: parameters.get('verify') === 'verify_none' ? false : undefined,
  });
}

/** A URL or object with further options on top. TLS settings from both are kept. */
export function resolveTarget(target: string | ConnectOptions, extra: ConnectOptions = {}): ConnectOptions {
  const base = typeof target === 'string' ? parseUrl(target) : target;
  checkOptions(connectSchema, base, 'Invalid connection options');
  checkOptions(connectSchema, extra, 'Invalid connection options');
  const options = mergeOptions(base, extra);
  if (typeof base.tls === 'object' && extra.tls) {
    options.tls = extra.tls === true ? base.tls : mergeOptions(base.tls, extra.tls);
  }
  return options;
}
