import type { Duplex } from 'node:stream';
import type { ConnectOptions } from '../client/options.js';
import { parseUrl } from '../client/url.js';
import type { AmqpModuleOptions } from '../nest/amqp.options.js';

/** Points brokers at a `MemoryBroker`. Those with different addresses get different virtual hosts. */
export class Redirect {
  /** Virtual hosts by address. */
  private readonly vhosts = new Map<string, string>();

  constructor(private readonly transport: () => Duplex) {}

  apply(options: AmqpModuleOptions, name: string | undefined): { options: AmqpModuleOptions; vhost: string } {
    const { host, port, tls, vhost: given = '/', ...rest } = targetOf(options, name);
    const address = `${host ?? 'localhost'}:${port ?? (tls ? 5671 : 5672)}/${given}`;
    const taken = [...this.vhosts.values()].includes(given);
    const vhost = this.vhosts.get(address) ?? (taken ? address : given);
    this.vhosts.set(address, vhost);
    const { transport } = this;
    const connection: ConnectOptions = { ...rest, host: 'in-memory', vhost, mechanism: 'PLAIN', transport };
    // The broker starts empty, so nobody else can have declared anything.
    const topology = { ...options.topology, mode: 'declare' as const };
    return { options: { ...options, url: {}, connection, topology }, vhost };
  }
}

/** A `url` function is never called: it may ask a vault. */
function targetOf({ url, connection }: AmqpModuleOptions, name: string | undefined): ConnectOptions {
  const [first] = typeof url === 'function' ? [{ host: `function ${name ?? ''}` }] : [url ?? {}].flat();
  const defined = Object.entries(connection ?? {}).filter(([, value]) => value !== undefined);
  return { ...(typeof first === 'string' ? readUrl(first) : first), ...Object.fromEntries(defined) };
}

function readUrl(url: string): ConnectOptions {
  try {
    // The query may name certificate files, which a test machine does not have.
    return parseUrl(url.replace(/\?.*/s, ''));
  } catch {
    // Such as memory://, or a URL made of variables that are not set in a test.
    return {};
  }
}
