import type { Envelope } from './envelopes.js';
import type { RetryPolicy } from './retry-policy.js';
import type { Serializers } from './serializers.js';
import type { StandardSchema } from './standard-schema.js';

/** Where the library logs. Nest's `LoggerService` and `console` both fit. */
export interface AmqpLogger {
  log(message: string): unknown;
  warn(message: string): unknown;
  error(message: string): unknown;
}

/** Bounds on what the library takes in and holds. */
export interface Limits {
  /** The largest body that is published, in bytes, as it goes on the wire. @default 16 MiB */
  outgoingBody: number;
  /** The largest body that is handled, also after decompression. A larger one is parked. @default 128 MiB */
  incomingBody: number;
  /** How deep headers may nest. @default 64 */
  tableDepth: number;
  /** How many bytes of publishes may wait for the broker. @default 256 MiB */
  unconfirmedBytes: number;
}

/** What the standard plugs read from the route they are part of. */
export interface RouteContext {
  readonly appName: string | undefined;
  readonly limits: Limits;
  readonly logger: AmqpLogger;
  readonly serializers: Serializers;
  readonly retry: RetryPolicy;
  readonly outgoing?: boolean;
  readonly schema?: StandardSchema | undefined;
  readonly envelope?: Envelope | undefined;
  /** Incoming: read every body as this type, whatever it claims to be. */
  readonly contentType?: string | undefined;
  /** The correlation id of the message whose handler is running, if any. */
  readonly inheritedCorrelationId: () => string | undefined;
}
