import type { ExecutionContext, PipeTransform, Type } from '@nestjs/common';
import { ROUTE_ARGS_METADATA } from '@nestjs/common/constants.js';

type Pipe = PipeTransform | Type<PipeTransform>;

/** A parameter as Nest stores it, under the key `<kind>:<index>`. Nest also looks there for pipe classes to create. */
export interface ParameterMetadata {
  index: number;
  data?: unknown;
  pipes?: readonly Pipe[];
  /** Set by `createParamDecorator`. */
  factory?: (data: unknown, context: ExecutionContext) => unknown;
  schema?: unknown;
}

/** The numbers are those of `@Payload` and `@Ctx` in @nestjs/microservices, which therefore work too. */
export const ParameterKind = { body: '3', message: '6', header: 'amqp-header', tx: 'amqp-tx' } as const;

function parameter(kind: string, data: unknown, pipes: readonly Pipe[]): ParameterDecorator {
  return ({ constructor }, method, index) => {
    const others = Reflect.getOwnMetadata(ROUTE_ARGS_METADATA, constructor, method!) as object | undefined;
    const entry: ParameterMetadata = { index, data, pipes };
    Reflect.defineMetadata(
      ROUTE_ARGS_METADATA,
      { ...others, [`${kind}:${index}`]: entry },
      constructor,
      method!,
    );
  };
}

/** The body, or one property of it, through any pipes. */
export function Payload(property?: string | Pipe, ...pipes: Pipe[]): ParameterDecorator {
  if (property === undefined || typeof property === 'string')
    return parameter(ParameterKind.body, property, pipes);
  return parameter(ParameterKind.body, undefined, [property, ...pipes]);
}

/** One header of the message, through any pipes. */
export function MessageHeader(name: string, ...pipes: Pipe[]): ParameterDecorator {
  return parameter(ParameterKind.header, name, pipes);
}

/** The `Message`. */
export function CurrentMessage(): ParameterDecorator {
  return parameter(ParameterKind.message, undefined, []);
}

/** The database transaction of a handler whose route has `inbox`. A batch has one for all its messages. */
export function Tx(): ParameterDecorator {
  return parameter(ParameterKind.tx, undefined, []);
}
