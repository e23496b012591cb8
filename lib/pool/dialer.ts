import { connect, type Connection } from '../client/connection.js';
import { ConnectError, LoginRefusedError, VhostError } from '../client/errors.js';
import { addressOf, DEFAULT_CONNECT_TIMEOUT, type ConnectOptions } from '../client/options.js';
import { resolveTarget } from '../client/url.js';
import { reasonOf } from '../common/thrown.js';
import { deferred, within } from '../common/waiting.js';
import { ConfigError } from '../protocol/errors.js';
import { keepTokenFresh } from './token-refresh.js';

/** One broker: an AMQP URL, or the same as an object. */
export type Target = string | ConnectOptions;

/** One broker, the nodes of a cluster, or a function that is asked for them at each connect, and before a token expires. */
export type UrlOption =
  Target | readonly Target[] | (() => Target | readonly Target[] | Promise<Target | readonly Target[]>);

/** Whether the error is a refusal that waiting will not mend. */
export function isRefusal(error: unknown): boolean {
  return error instanceof LoginRefusedError || error instanceof VhostError || error instanceof ConfigError;
}

/** Opens connections to whichever of the configured brokers answers. */
export class Dialer {
  // Truly private, so that logging a broker cannot print a password.
  readonly #url: UrlOption;
  readonly #options: ConnectOptions;
  private preferred = 0;

  constructor(
    url: UrlOption,
    options: ConnectOptions,
    /** Lets a caller serve schemes of its own. */
    private readonly translate: (target: Target) => Target | Promise<Target>,
    private readonly onRefreshFailed: (error: unknown) => void,
  ) {
    this.#url = url;
    this.#options = options;
  }

  /** Tries each broker once, starting with the last that worked. */
  async dial(label: string, signal: AbortSignal): Promise<Connection> {
    const targets = await this.targets(signal);
    const first = this.preferred;
    const errors: unknown[] = [];
    for (let tried = 0; tried < targets.length; tried++) {
      const index = (first + tried) % targets.length;
      try {
        const options = resolveTarget(await this.translate(targets[index]!), this.#options);
        const connection = await connect({ ...options, name: `${options.name ?? 'amqp'} ${label}`, signal });
        this.preferred = index;
        if (typeof this.#url === 'function') this.refreshToken(connection, options.password ?? '');
        return connection;
      } catch (error) {
        errors.push(error);
      }
    }
    if (errors.length === 1) throw errors[0];
    throw (
      (errors.find(isRefusal) as Error | undefined) ??
      new ConnectError('any broker', errors.map(reasonOf).join('; '))
    );
  }

  /** The virtual host that it connects to. It opens no connection. */
  async virtualHost(signal: AbortSignal): Promise<{ name: string; inMemory: boolean }> {
    const [target] = await this.targets(signal);
    const { vhost = '/', host } = resolveTarget(await this.translate(target!), this.#options);
    return { name: vhost, inMemory: host === 'in-memory' };
  }

  private refreshToken(connection: Connection, token: string): void {
    const fetchToken = async (signal: AbortSignal): Promise<string> => {
      const targets = (await this.targets(signal)).map((target) => resolveTarget(target, this.#options));
      const same = targets.find((target) => addressOf(target) === connection.address);
      return (same ?? targets[0]!).password ?? '';
    };
    void keepTokenFresh(connection, token, fetchToken, this.onRefreshFailed);
  }

  private async targets(signal: AbortSignal): Promise<readonly Target[]> {
    const url = this.#url;
    if (typeof url !== 'function') return [url].flat();
    const { connectTimeout = DEFAULT_CONNECT_TIMEOUT } = this.#options;
    const aborted = deferred<never>();
    const abort = (): void => aborted.reject(signal.reason);
    signal.addEventListener('abort', abort);
    try {
      const answer = await within(connectTimeout, Promise.race([url(), aborted.promise]), () => {
        throw new Error(`no answer within ${connectTimeout} ms`);
      });
      const targets = [answer].flat();
      if (targets.length === 0 || !targets.every(Boolean)) throw new Error('it returned no URL');
      return targets;
    } catch (error) {
      const why = reasonOf(error).replace(/\/\/\S*@/g, '//');
      throw new ConnectError('the broker', `the url function failed: ${why}`);
    } finally {
      signal.removeEventListener('abort', abort);
    }
  }
}
