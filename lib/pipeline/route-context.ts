import type { KeyedMutex } from '../common/keyed-mutex.js';
import type { Log } from '../common/log.js';
import type { Envelope } from './envelopes.js';
import type { FailureLog } from './failure-log.js';
import type { RetryPolicy } from './retry-policy.js';
import type { Serializers } from '../serialization/serializers.js';
import type { StandardSchema } from './standard-schema.js';

/** Bounds on what the library takes in and holds. */
export interface Limits {
  /** The largest body that is published, in bytes, as it goes on the wire. @default 16 MiB */
  outgoingBody: number;
  /** The largest body that is handled, also after decompression. A larger one is parked. @default 128 MiB */
  incomingBody: number;
  /** A body that inflates to more than 16 MiB, and to more than this many times its size, is parked. @default 200 */
  inflationRatio?: number;
  /** How deep headers may nest. @default 64 */
  tableDepth: number;
  /** How many bytes of publishes may wait for the broker. @default 256 MiB */
  unconfirmedBytes: number;
}

/** What the standard plugs read from the route they are part of. */
export interface RouteContext {
  readonly appName: string | undefined;
  readonly limits: Required<Limits>;
  readonly logger: Log;
  readonly failures: FailureLog;
  readonly serializers: Serializers;
  readonly retry: RetryPolicy;
  readonly outgoing?: boolean;
  readonly schema?: StandardSchema | undefined;
  readonly envelope?: Envelope | undefined;
  /** Incoming: read every body as this type, whatever it claims to be. */
  readonly contentType?: string | undefined;
  /** Incoming: no plug of the app's runs before `parse()`. */
  readonly parsesFirst?: boolean;
  /** Incoming: keeps order while a large body is inflated. Without it, that is done on the event loop. */
  readonly decoding?: KeyedMutex;
  /** The correlation id of the message whose handler is running, if any. */
  readonly inheritedCorrelationId: () => string | undefined;
}
