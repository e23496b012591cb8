export { Broker, type RouteType } from './broker/broker.js';
export type { Database, RoutingOptions } from './config/broker-options.js';
export type {
  CircuitBreakerOptions,
  IncomingOptions,
  MessageKey,
  OutgoingOptions,
  Pipeline,
  PublishOptions,
  RequestOptions,
} from './config/route-options.js';
export type { SubscriptionCounts } from './consuming/delivery/settler.js';
export type { PauseOptions, Subscription, SubscriptionState } from './consuming/subscription.js';
export type { Instance, InstanceSubscription } from './instances/instance.js';
export type { OutboxCount } from './database/outbox/outbox-table.js';
export type { Outbox, OutboxHealth, OutboxListOptions, OutboxRow } from './database/outbox/outbox.js';
export type { BrokerEvent } from './broker/events.js';
export type { ConnectionHealth, Health, SubscriptionHealth } from './broker/health.js';
export { QueueError, type QueueErrorCode } from './queues/queue-error.js';
export type { ErrorQueueHandle, QueueHandle, QueueHandleOptions } from './queues/queue-handle.js';
export type { RemovalOptions } from './queues/removal.js';
export type { IncomingRoute, OutgoingRoute, RouteList } from './broker/routes.js';
export { RemoteError, RequestError } from './rpc/errors.js';
export {
  ChannelError,
  ClosedError,
  ConnectError,
  ConnectionLostError,
  LoginRefusedError,
  PublishError,
  TimeoutError,
  VhostError,
  type PublishErrorCode,
  type PublishOutcome,
} from './client/errors.js';
export {
  createAsyncApiDocument,
  createMermaidDiagram,
  type AsyncApiOptions,
} from './nest/amqp.description.js';
export { AmqpHealthIndicator } from './nest/amqp.health.js';
export { AmqpModule, type AmqpModuleAsyncOptions } from './nest/amqp.module.js';
export type { AmqpFeatureOptions, AmqpModuleOptions } from './nest/amqp.options.js';
export { getBrokerToken, InjectBroker } from './nest/amqp.tokens.js';
export { CurrentMessage, MessageHeader, Payload, Tx } from './nest/parameter.decorators.js';
export { Publish, type PublishRouteOptions } from './nest/publish.decorator.js';
export { Respond, Subscribe, type SubscribeOptions } from './nest/subscribe.decorator.js';
export type { AsyncApiDocument } from './observability/asyncapi.js';
export type { Envelope } from './pipeline/envelopes.js';
export { ValidationError, type ValidationIssue } from './pipeline/errors.js';
export { DecodeError } from './serialization/decode-error.js';
export { Message, type MessageStatus } from './pipeline/message.js';
export type { InjectablePlug, Next, Plug } from './pipeline/plug.js';
export { ackOnError } from './pipeline/plugs/ack-on-error.js';
export { decode } from './pipeline/plugs/decode.js';
export {
  deduplicate,
  type DeduplicateOptions,
  type DeduplicationStore,
} from './pipeline/plugs/deduplicate.js';
export { encode } from './pipeline/plugs/encode.js';
export { errorQueue } from './pipeline/plugs/error-queue.js';
export { format } from './pipeline/plugs/format.js';
export { logIncoming, logOutgoing } from './pipeline/plugs/log.js';
export { nackOnError } from './pipeline/plugs/nack-on-error.js';
export { parse } from './pipeline/plugs/parse.js';
export { putHeaders } from './pipeline/plugs/put-headers.js';
export { requeueOnce } from './pipeline/plugs/requeue-once.js';
export { retry } from './pipeline/plugs/retry.js';
export { stamp } from './pipeline/plugs/stamp.js';
export { validate } from './pipeline/plugs/validate.js';
export type { RetryOptions } from './pipeline/retry-policy.js';
export type { AmqpLogger } from './common/log.js';
export type { Limits } from './pipeline/route-context.js';
export type { LargeIntegers } from './serialization/json.js';
export type { Serializer } from './serialization/serializers.js';
export type { StandardSchema } from './pipeline/standard-schema.js';
export { AmqpError, ConfigError, EncodeError, LimitError, PermanentError } from './protocol/errors.js';
export { Field, type FieldTable, type FieldValue } from './protocol/field.js';
export {
  TopologyError,
  type BindingConfig,
  type ExchangeConfig,
  type Naming,
  type QueueConfig,
  type Topology,
  type TopologyConfig,
  type TopologyStep,
} from './topology/topology.js';
