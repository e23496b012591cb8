import type { MethodInput, MethodName } from '../protocol/methods.js';
import type { Properties } from '../protocol/properties.js';
import type { Settings } from './options.js';
import type { Scheduler } from './scheduler.js';
import type { VirtualHost } from './virtual-host.js';

/** A message that a client published. Its properties and body are the broker's own: do not change them. */
export interface Publication {
  readonly vhost: string;
  readonly exchange: string;
  readonly routingKey: string;
  readonly properties: Properties;
  readonly body: Buffer;
  /** The queues that took the message. */
  readonly queues: readonly string[];
  /** Whether a full queue or `nackPublishes()` refused the message. */
  readonly nacked: boolean;
}

/** What the connections of one broker share. */
export interface BrokerContext {
  readonly settings: Settings;
  readonly scheduler: Scheduler;
  readonly faults: { readonly alarm: string | undefined; readonly nackPublishes: boolean };
  readonly taps: ReadonlySet<(publication: Publication) => void>;
  openHost(name: string): VirtualHost;
}

/** An open connection, as its channels see it. This object is the owner of the connection's exclusive queues. */
export interface ConnectedClient {
  readonly broker: BrokerContext;
  readonly host: VirtualHost;
  readonly user: string;
  /** Whether the client understands a `basic.cancel` from the broker. */
  readonly wantsCancel: boolean;
}

/** Where one channel's frames go. */
export interface Outlet {
  readonly channel: number;
  /** Whether the client has so much to read that deliveries should wait. */
  readonly congested: boolean;
  send<Name extends MethodName>(name: Name, fields?: MethodInput<Name>): void;
  sendContent<Name extends MethodName>(
    name: Name,
    fields: MethodInput<Name>,
    properties: Properties,
    body: Buffer,
  ): void;
}
