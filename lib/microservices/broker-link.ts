import { Logger } from '@nestjs/common';
import type { Broker } from '../broker/broker.js';
import { Runtime } from '../broker/runtime.js';
import { SharedParts } from '../broker/shared-parts.js';
import { deferred, LONGEST_TIMER } from '../common/waiting.js';
import { ConfigError } from '../protocol/errors.js';
import type { ConnectionEvents } from './connection-events.js';
import { brokerOptionsOf } from './connection-options.js';
import type { AmqpClientOptions, End, Warn } from './options.js';

/** The broker under one end of the transport, from that end's start to its close: the app's, or one of its own. */
export class BrokerLink {
  readonly runtime: Runtime;
  /** Set if the broker is this link's own. */
  private readonly shared: SharedParts | undefined;
  private readonly mostAttempts: number | undefined;
  private readonly stopFollowing: () => void;

  constructor(
    end: End,
    options: AmqpClientOptions,
    private readonly events: ConnectionEvents,
    warn: Warn,
  ) {
    if (options.broker) {
      this.runtime = runtimeOf(options.broker, end);
    } else {
      this.shared = new SharedParts();
      this.mostAttempts = options.maxConnectionAttempts;
      // As on Nest's own transport, a server waits for a broker that starts after it.
      const startupTimeout = end === 'AmqpServer' ? LONGEST_TIMER : undefined;
      this.runtime = new Runtime(
        { ...brokerOptionsOf(options, warn), startupTimeout },
        { logger: new Logger(end), createPlug: (Plug) => new Plug(), shared: this.shared },
      );
    }
    this.stopFollowing = this.runtime.events.follow((event) => events.follow(event));
  }

  get ownsBroker(): boolean {
    return this.shared !== undefined;
  }

  async connect(): Promise<void> {
    const gaveUp = deferred<never>();
    let attempts = 0;
    const stopCounting = this.runtime.events.follow((event) => {
      if (event.type === 'connectFailed' && ++attempts === this.mostAttempts) gaveUp.reject(event.error);
    });
    try {
      await Promise.race([this.runtime.connect(), gaveUp.promise]);
    } finally {
      stopCounting();
    }
  }

  async close(): Promise<void> {
    this.stopFollowing();
    this.events.closed();
    if (!this.shared) return;
    await this.runtime.close();
    await this.shared.close();
  }
}

function runtimeOf(given: NonNullable<AmqpClientOptions['broker']>, end: End): Runtime {
  const runtime = ((typeof given === 'function' ? given() : given) as Broker | undefined)?.runtime;
  if (runtime) return runtime;
  throw new ConfigError(`The function in the option broker of ${end} must return the app's Broker.`);
}

export function cannotUnwrap(end: End): ConfigError {
  return new ConfigError(
    `unwrap() has nothing to return, because ${end} uses no amqp-connection-manager. ` +
      "Use status and on(), or pass the app's Broker as the option broker and use that.",
  );
}
