import type { ArgumentMetadata, ExecutionContext, Type } from '@nestjs/common';
import { PARAMTYPES_METADATA, ROUTE_ARGS_METADATA } from '@nestjs/common/constants.js';
import type { Message } from '../pipeline/message.js';
import { ConfigError } from '../protocol/errors.js';
import type { FoundMethod } from './amqp.explorer.js';
import { ParameterKind, type ParameterMetadata } from './parameter.decorators.js';
import { refuseRmqContext } from './rmq.context.js';

/** How one argument of a handler is filled. */
export interface Parameter {
  read(body: unknown, message: Message | Message[], context?: ExecutionContext): unknown;
  /** The parameter's decorator comes from `createParamDecorator`, and so needs the context and may be asynchronous. */
  custom: boolean;
  pipes: readonly object[];
  /** What pipes are told. The message itself and its transaction pass none. */
  metadata: ArgumentMetadata | undefined;
}

type Stored = Record<string, ParameterMetadata>;

/** Without decorators, the first parameter is the body and the second parameter is the message. */
export function parametersOf({ versions, method, label }: FoundMethod, hasInbox: boolean): Parameter[] {
  // An override keeps what it does not declare again.
  const nearest = <T>(key: string, owners: object[]): T | undefined =>
    owners.map((owner) => Reflect.getOwnMetadata(key, owner, method) as T | undefined).find(Boolean);
  const stored = nearest<Stored>(
    ROUTE_ARGS_METADATA,
    versions.map(({ constructor }) => constructor),
  );
  const types = nearest<Type[]>(PARAMTYPES_METADATA, versions) ?? [];
  const marks: ([kind: string, entry: ParameterMetadata] | undefined)[] = [
    [ParameterKind.body, { index: 0 }],
    [ParameterKind.message, { index: 1 }],
  ];
  for (const [key, entry] of Object.entries(stored ?? {}))
    marks[entry.index] = [key.split(':', 1)[0]!, entry];

  return Array.from(marks, (mark, index): Parameter => {
    if (!mark) return { read: () => undefined, custom: false, pipes: [], metadata: undefined };
    const [kind, { data, pipes = [], factory, schema }] = mark;
    refuseRmqContext(types[index], `Parameter ${index + 1} of ${label}`);
    if (kind === ParameterKind.tx && !hasInbox)
      throw new ConfigError(`${label} has @Tx, but runs in no transaction. Give its route inbox: true.`);
    const read: Parameter['read'] | undefined = factory
      ? (_body, _message, context) => factory(data, context!)
      : readerOf(kind, data);
    if (!read) {
      throw new ConfigError(
        `Parameter ${index + 1} of ${label} has a decorator for HTTP or for another library. Use @Payload, @MessageHeader or @CurrentMessage.`,
      );
    }
    const type = kind === ParameterKind.body ? 'body' : 'custom';
    const metadata = { type, metatype: types[index], data, schema } as ArgumentMetadata;
    return {
      read,
      custom: Boolean(factory),
      pipes,
      metadata: kind === ParameterKind.message || kind === ParameterKind.tx ? undefined : metadata,
    };
  });
}

/** For a batch, each reads an array with one entry for each message. */
function readerOf(kind: string, key: unknown): Parameter['read'] | undefined {
  if (kind === ParameterKind.tx) return (_body, message) => [message].flat()[0]!.tx;
  // HTTP's @Headers(name) has the same number as @Ctx().
  if (kind === ParameterKind.message && key === undefined) return (_body, message) => message;
  if (kind === ParameterKind.body && key === undefined) return (body) => body;
  if (kind !== ParameterKind.body && kind !== ParameterKind.header) return undefined;
  const pick = ({ body, headers }: Message): unknown => {
    const table = kind === ParameterKind.body ? body : headers;
    const has = typeof table === 'object' && table !== null && Object.hasOwn(table, key as string);
    return has ? (table as Record<string, unknown>)[key as string] : undefined;
  };
  return (_body, message) => (Array.isArray(message) ? message.map(pick) : pick(message));
}
