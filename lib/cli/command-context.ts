import { defaultUrl } from '../broker/connections.js';
import { isMemory } from '../broker/lazy-memory.js';
import { Runtime } from '../broker/runtime.js';
import { SharedParts } from '../broker/shared-parts.js';
import type { Connection } from '../client/connection.js';
import { parseUrl } from '../client/url.js';
import { Log } from '../common/log.js';
import { ignore } from '../common/thrown.js';
import { sleep, within } from '../common/waiting.js';
import { INSTANCES_EXCHANGE } from '../instances/announcer.js';
import type { Fleet } from '../instances/fleet.js';
import type { ReconnectingConnection } from '../pool/reconnecting-connection.js';
import { ConfigError } from '../protocol/errors.js';
import { HeldBack } from '../queues/held-back.js';
import { toJson } from '../queues/message-text.js';
import { QueueHandle } from '../queues/queue-handle.js';
import type { QueueAccess } from '../queues/resolved-queue.js';
import { LookLocks } from '../queues/look-locks.js';
import { positiveNumber, UsageError, type Values } from './arguments.js';
import { ManagementApi } from './management/api.js';
import type { Terminal } from './terminal.js';

/** A busy instance answers late, and a list that lacks it would mislead. */
const SLOW_INTRODUCTIONS = 850;

export const PROGRAM = 'nestjs-amqp-broker';

/** What one command works with: a broker with no routes, which connects on first need, and the terminal. */
export class CommandContext {
  readonly runtime: Runtime;
  /** For what the user should know. The broker's own log is off, since a command reports its failures itself. */
  readonly log: Log;
  readonly queueAccess: QueueAccess;
  private readonly url: string;
  private readonly timeout: number;

  constructor(
    private readonly values: Values,
    env: NodeJS.ProcessEnv,
    readonly terminal: Terminal,
  ) {
    const url = values.url ?? defaultUrl(env);
    this.url = url;
    if (isMemory(url))
      throw new UsageError('A memory:// broker lives inside its app, out of reach. Give an amqp:// URL.');
    this.timeout = positiveNumber(values, 'timeout') ?? 30_000;
    const announceExchange = values['announce-exchange'] ?? INSTANCES_EXCHANGE;
    const naming = (name: string): string =>
      name.startsWith(INSTANCES_EXCHANGE) ? announceExchange + name.slice(INSTANCES_EXCHANGE.length) : name;
    const defaults = { outgoing: { timeout: this.timeout } };
    try {
      this.runtime = new Runtime(
        {
          url,
          appName: PROGRAM,
          startup: 'background',
          shutdownTimeout: 2000,
          logger: false,
          defaults,
          naming,
        },
        {
          logger: console,
          createPlug: (type) => new type(),
          shared: new SharedParts(),
        },
      );
    } catch (error) {
      throw error instanceof ConfigError ? new UsageError(error.message) : error;
    }
    const note = (line: string): void => terminal.note(line);
    this.log = new Log({ log: note, warn: note, error: note });
    const access = this.runtime.queueAccess;
    this.queueAccess = {
      ...access,
      lookLocks: new LookLocks(this.log),
      heldBack: new HeldBack(access.copies, this.log),
    };
  }

  /** Returns the connection on which the command reads messages. */
  consuming(): Promise<Connection> {
    return this.reach(this.runtime.pool.owner);
  }

  async publishing(): Promise<void> {
    await this.reach(this.runtime.pool.publishers[0]!);
  }

  async queue(name: string): Promise<QueueHandle> {
    if (name === '' || Buffer.byteLength(name) > 255)
      throw new UsageError('A queue name has 1 to 255 bytes.');
    await this.consuming();
    return new QueueHandle(this.queueAccess, name, {
      spendDeliveries: this.values['spend-deliveries'],
    });
  }

  /** Joins the instances that announce, as one that consumes nothing, and waits for their introductions. */
  async fleet(): Promise<Fleet> {
    const { fleet } = this.runtime;
    await Promise.all([this.consuming(), this.publishing()]);
    fleet.start();
    await this.terminal.unlessStopped(within(this.timeout, fleet.joined, ignore));
    if (fleet.refused)
      throw new Error(`This login needs all permissions on ${INSTANCES_EXCHANGE}.* to reach the instances.`);
    await sleep(SLOW_INTRODUCTIONS, this.terminal.signal);
    return fleet;
  }

  management(): ManagementApi {
    return new ManagementApi(this.values.management, parseUrl(this.url), this.timeout, this.terminal);
  }

  /** Prints `value` with `--json`, and else `lines`. */
  report(value: unknown, lines: readonly string[]): Promise<void> {
    return this.terminal.print(this.values.json ? [toJson(value)] : lines);
  }

  /** Throws unless the user agrees to the deed. */
  async confirm(deed: string): Promise<void> {
    if (!this.terminal.interactive)
      throw new UsageError(`This would ${deed}, and there is no terminal to ask on. Add --yes to go ahead.`);
    if (!(await this.terminal.confirm(`This will ${deed}. Go ahead?`)))
      throw new Error('Nothing was deleted.');
  }

  close(): Promise<void> {
    return this.runtime.close();
  }

  /** A user is waiting at the terminal, so a failed connection is not tried again. */
  private async reach(link: ReconnectingConnection): Promise<Connection> {
    if (!this.runtime.connecting) await this.runtime.connect();
    return this.terminal.unlessStopped(link.ready(this.timeout, () => true));
  }
}
