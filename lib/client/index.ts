export { AmqpError, ConfigError, EncodeError, LimitError, ProtocolError } from '../protocol/errors.js';
export { Field, type Decimal, type FieldTable, type FieldTypes, type FieldValue } from '../protocol/field.js';
export type { Body } from '../protocol/frame-writer.js';
export type { Frame, HeaderFrame, MethodFrame } from '../protocol/frames.js';
export type { MethodFields, MethodName } from '../protocol/methods.js';
export type { Properties } from '../protocol/properties.js';
export type {
  ChannelPublishOptions,
  ConsumeOptions,
  DeclareExchangeOptions,
  DeclareQueueOptions,
  QueueInfo,
} from './channel-options.js';
export type { ChannelEvents } from './channel-session.js';
export type { Channel } from './channel.js';
export { connect, type Connection, type ConnectionEvents } from './connection.js';
export type { Delivery, ReturnedMessage } from './delivery.js';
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
} from './errors.js';
export type { Tuning } from './handshake.js';
export type { AuthMechanism, ConnectOptions, Direction, Mechanism, Transport } from './options.js';
