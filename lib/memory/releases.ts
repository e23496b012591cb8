const MIB = 1024 * 1024;

/** Everything in which the modelled releases of RabbitMQ differ. */
export interface Release {
  readonly version: string;
  readonly minFrameMax: number;
  readonly maxMessageSize: number;
  readonly anonymousLogin: boolean;

  /** The exchange types that need no plugin, beyond the usual four. */
  readonly extraExchangeTypes: readonly string[];
  readonly unknownExchangeType: 'commandInvalid' | 'preconditionFailed';
  /** Whether an exchange that is not durable survives a restart all the same. */
  readonly keepsTransientExchanges: boolean;
  /** Whether a queue may be neither durable nor exclusive. */
  readonly transientQueues: boolean;
  readonly classicVersions: readonly string[];
  /** The arguments of each queue type, beyond those that every release has. */
  readonly extraArguments: { readonly classic: readonly string[]; readonly quorum: readonly string[] };

  /** Whether headers are delivered in the order of their names. */
  readonly sortsHeaders: boolean;
  /** Whether a dead letter's history is the broker's own record, and not a header that a publisher can carry on. */
  readonly ownsDeathHistory: boolean;
  /** Whether a dead-letter routing key removes the `CC` header. */
  readonly deadLetterKeyDropsCc: boolean;
  /** Whether a mandatory direct reply is returned, delivered or not. If false, such a reply is never returned. */
  readonly returnsDirectReplies: boolean;
  /** What a commit closes when the queue of one of its publishes has been deleted. */
  readonly lostCommitCloses: 'nothing' | 'channel' | 'connection';

  /** Whether `basic.qos` can set one limit for a whole channel. */
  readonly channelPrefetch: boolean;
  /** Whether a classic queue forgets to serve its backlog to the successor of a cancelled single active consumer. */
  readonly stallsAfterCancel: boolean;
  /** Where `x-consumer-timeout` is read. */
  readonly timeoutArguments: readonly ('queue' | 'consumer')[];
  /** Whether quorum queues alone time deliveries out, and cancel the consumer. Otherwise any queue closes the channel. */
  readonly timeoutCancels: boolean;

  readonly defaultDeliveryLimit: number;
  /** Whether a negative delivery limit means no limit. If false, a negative limit is spent at the first return. */
  readonly unlimitedIfNegative: boolean;
  /** What `x-delivery-count` and the delivery limit count. */
  readonly counts: 'returns' | 'failures';
  /** Whether a requeue goes to the tail of a quorum queue that has no delivery limit to end a loop. */
  readonly requeuesToTail: boolean;
  /** Whether a dead letter takes its count of failures along. */
  readonly inheritsFailures: boolean;
  readonly quorumPriorities: 'none' | 'two' | 'strict';
  /** Whether priority and prefetch choose the single active consumer of a quorum queue. Otherwise the oldest is. */
  readonly ranksSingleActive: boolean;
}

const RABBITMQ_3_10: Release = {
  version: '3.10.8',
  minFrameMax: 4096,
  maxMessageSize: 128 * MIB,
  anonymousLogin: false,
  extraExchangeTypes: [],
  unknownExchangeType: 'commandInvalid',
  keepsTransientExchanges: false,
  transientQueues: true,
  classicVersions: ['1', '2'],
  extraArguments: { classic: [], quorum: [] },
  sortsHeaders: false,
  ownsDeathHistory: false,
  deadLetterKeyDropsCc: true,
  returnsDirectReplies: true,
  lostCommitCloses: 'nothing',
  channelPrefetch: true,
  stallsAfterCancel: true,
  timeoutArguments: [],
  timeoutCancels: false,
  defaultDeliveryLimit: Infinity,
  unlimitedIfNegative: false,
  counts: 'returns',
  requeuesToTail: true,
  inheritsFailures: false,
  quorumPriorities: 'none',
  ranksSingleActive: false,
};

const RABBITMQ_4_0: Release = {
  ...RABBITMQ_3_10,
  version: '4.0.5',
  maxMessageSize: 16 * MIB,
  anonymousLogin: true,
  extraExchangeTypes: ['x-local-random'],
  unknownExchangeType: 'preconditionFailed',
  extraArguments: { classic: ['x-queue-leader-locator'], quorum: [] },
  sortsHeaders: true,
  ownsDeathHistory: true,
  deadLetterKeyDropsCc: false,
  lostCommitCloses: 'channel',
  stallsAfterCancel: false,
  timeoutArguments: ['queue'],
  defaultDeliveryLimit: 20,
  unlimitedIfNegative: true,
  inheritsFailures: true,
  quorumPriorities: 'two',
  ranksSingleActive: true,
};

const RABBITMQ_4_3: Release = {
  ...RABBITMQ_4_0,
  version: '4.3.6',
  minFrameMax: 8192,
  extraExchangeTypes: ['x-local-random', 'x-modulus-hash'],
  keepsTransientExchanges: true,
  transientQueues: false,
  classicVersions: ['2'],
  extraArguments: {
    classic: ['x-queue-leader-locator'],
    quorum: [
      'x-consumer-disconnected-timeout',
      'x-consumer-timeout',
      'x-delayed-retry-type',
      'x-delayed-retry-min',
      'x-delayed-retry-max',
    ],
  },
  returnsDirectReplies: false,
  lostCommitCloses: 'connection',
  channelPrefetch: false,
  timeoutArguments: ['queue', 'consumer'],
  timeoutCancels: true,
  counts: 'failures',
  requeuesToTail: false,
  quorumPriorities: 'strict',
};

export const RELEASES = { '3.10': RABBITMQ_3_10, '4.0': RABBITMQ_4_0, '4.3': RABBITMQ_4_3 };
