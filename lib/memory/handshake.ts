import type { FieldTable } from '../protocol/field.js';
import { DEFAULT_FRAME_MAX } from '../protocol/frames.js';
import type { MethodFields, MethodInput } from '../protocol/methods.js';
import { TableReader } from '../protocol/table-reader.js';
import type { Settings } from './options.js';
import { Refusal } from './refusal.js';

export const TUNE_OFFER = { channelMax: 2047, frameMax: DEFAULT_FRAME_MAX, heartbeat: 60 };

export function startFields({ release }: Settings): MethodInput<'connection.start'> {
  return {
    versionMajor: 0,
    versionMinor: 9,
    mechanisms: release.anonymousLogin ? 'PLAIN AMQPLAIN ANONYMOUS' : 'PLAIN AMQPLAIN',
    locales: 'en_US',
    serverProperties: {
      product: 'RabbitMQ',
      version: release.version,
      platform: 'Node.js',
      cluster_name: 'memory',
      in_memory: true,
      information:
        'The MemoryBroker of nestjs-amqp-broker, for tests and development. It stores nothing on disk.',
      capabilities: {
        publisher_confirms: true,
        exchange_exchange_bindings: true,
        'basic.nack': true,
        consumer_cancel_notify: true,
        'connection.blocked': true,
        consumer_priorities: true,
        authentication_failure_close: true,
        per_consumer_qos: true,
        direct_reply_to: true,
      },
    },
  };
}

/** Returns the user's name. */
export function authenticate(
  settings: Settings,
  { mechanism, response }: MethodFields<'connection.start-ok'>,
): string {
  const { LOGIN: user, PASSWORD: password } = credentials(
    mechanism,
    response,
    settings.release.anonymousLogin,
  );
  const { users } = settings;
  if (typeof user === 'string' && typeof password === 'string' && (!users || users.get(user) === password))
    return user;
  throw new Refusal(
    'accessRefused',
    `Login was refused using authentication mechanism ${mechanism}. For details see the broker logfile.`,
  );
}

function credentials(mechanism: string, response: Buffer, anonymous: boolean): FieldTable {
  if (mechanism === 'PLAIN') {
    const [, LOGIN, PASSWORD] = response.toString().split('\0');
    return { LOGIN, PASSWORD };
  }
  if (mechanism === 'AMQPLAIN') {
    const table = Buffer.concat([Buffer.alloc(4), response]);
    table.writeUInt32BE(response.length);
    return new TableReader().reset(table).table();
  }
  if (mechanism === 'ANONYMOUS' && anonymous) return { LOGIN: 'guest', PASSWORD: 'guest' };
  throw new Refusal('commandInvalid', `unknown authentication mechanism '${mechanism}'`);
}

export function checkTuning(
  settings: Settings,
  { frameMax, channelMax }: MethodFields<'connection.tune-ok'>,
): void {
  const limits = [
    ['channel_max', channelMax, 1, TUNE_OFFER.channelMax],
    ['frame_max', frameMax, settings.release.minFrameMax, TUNE_OFFER.frameMax],
  ] as const;
  for (const [name, value, min, max] of limits) {
    if (value >= min && value <= max) continue;
    const bound =
      value === 0 || value > max
        ? `higher than the maximum allowed value (${max})`
        : `lower than the minimum allowed value (${min})`;
    throw new Refusal(
      'notAllowed',
      `negotiated ${name} = ${value === 0 ? '0 (no limit)' : value} is ${bound}`,
    );
  }
}
