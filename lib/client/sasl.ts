import { encodeTable } from '../protocol/table-writer.js';
import { LoginRefusedError } from './errors.js';
import { addressOf, type AuthMechanism, type ConnectOptions } from './options.js';

const TABLE_LENGTH_PREFIX = 4;

/** The first of the wanted mechanisms that the broker offers. */
export function chooseMechanism(options: ConnectOptions, offered: readonly string[]): AuthMechanism {
  const { username = 'guest', password = 'guest', mechanism = ['PLAIN', 'AMQPLAIN'] } = options;
  const builtIn = {
    PLAIN: () => `\0${username}\0${password}`,
    AMQPLAIN: () => encodeTable({ LOGIN: username, PASSWORD: password }).subarray(TABLE_LENGTH_PREFIX),
    EXTERNAL: () => '',
    ANONYMOUS: () => '',
  };
  const wanted = [mechanism]
    .flat()
    .map((one) => (typeof one === 'string' ? { name: one, respond: builtIn[one] } : one));
  const chosen = wanted.find(({ name }) => offered.includes(name));
  if (chosen) return chosen;
  throw new LoginRefusedError(
    addressOf(options),
    `It offers the mechanisms ${offered.join(', ')}, but not ${wanted.map(({ name }) => name).join(' or ')}.`,
  );
}

/** The claims of a password that is a JSON Web Token. */
export function claimsOf(password: string): Readonly<Record<string, unknown>> {
  try {
    return { ...(JSON.parse(Buffer.from(password.split('.')[1]!, 'base64url').toString()) as object) };
  } catch {
    return {};
  }
}

/** RabbitMQ ignores the user name that comes with a token, and takes the token's subject. */
export function loginOf({ username = 'guest', password = '' }: ConnectOptions): string {
  const { sub, client_id: client } = claimsOf(password);
  return [sub, client].find((claim) => typeof claim === 'string') ?? username;
}
