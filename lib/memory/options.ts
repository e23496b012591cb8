import * as v from 'valibot';
import { printable } from '../common/text.js';
import { RELEASES, type Release } from './releases.js';
import { ConfigError } from '../protocol/errors.js';

/** Options of a `MemoryBroker`. */
export interface MemoryBrokerOptions {
  /**
   * The RabbitMQ release to act as.
   * @default '3.10'
   */
  version?: '3.10' | '4.0' | '4.3';
  /**
   * Passwords by user name.
   * @default any login is accepted
   */
  users?: Record<string, string>;
  /**
   * The virtual hosts that exist.
   * @default any name is accepted, and each is a host of its own
   */
  vhosts?: string[];
  /**
   * The largest message body, in bytes.
   * @default 128 MiB, or 16 MiB from 4.0
   */
  maxMessageSize?: number;
  /**
   * How long a delivery may stay unsettled, in milliseconds of real time: `advance()` does not count. After that
   * its channel is closed; as 4.3, only quorum queues time out, and they cancel the consumer instead.
   * @default 30 minutes
   */
  consumerTimeout?: number;
}

/** The options, with their defaults. */
export interface Settings {
  readonly release: Release;
  readonly maxMessageSize: number;
  readonly consumerTimeout: number;
  readonly users: ReadonlyMap<string, string> | undefined;
  readonly vhosts: readonly string[] | undefined;
}

const USERS = 'must map user names to passwords, as text';
const VHOSTS = 'must be a list of names';
const SIZE = 'must be a whole number of bytes, at least 1';
const TIME = 'must be a whole number of milliseconds, at least 1';

// Each option has its own error message, since the default message would repeat the value, which may be a password.
const Options = v.strictObject(
  {
    version: v.optional(v.picklist(['3.10', '4.0', '4.3'], "must be '3.10', '4.0' or '4.3', as text")),
    users: v.optional(v.record(v.string(), v.string(USERS), USERS)),
    vhosts: v.optional(v.array(v.string(VHOSTS), VHOSTS)),
    maxMessageSize: v.optional(v.pipe(v.number(SIZE), v.safeInteger(SIZE), v.minValue(1, SIZE))),
    consumerTimeout: v.optional(v.pipe(v.number(TIME), v.safeInteger(TIME), v.minValue(1, TIME))),
  },
  'is not known; give an object with any of version, users, vhosts, maxMessageSize and consumerTimeout',
);

export function toSettings(options: MemoryBrokerOptions): Settings {
  const result = v.safeParse(Options, options);
  if (!result.success) {
    const [issue] = result.issues;
    throw new ConfigError(
      `MemoryBroker: ${printable(v.getDotPath(issue) ?? 'the argument')} ${issue.message}.`,
    );
  }
  const release = RELEASES[options.version ?? '3.10'];
  return {
    release,
    maxMessageSize: options.maxMessageSize ?? release.maxMessageSize,
    consumerTimeout: options.consumerTimeout ?? 30 * 60_000,
    users: options.users && new Map(Object.entries(options.users)),
    vhosts: result.output.vhosts,
  };
}
