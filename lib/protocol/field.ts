/** The number `unscaled × 10^-scale`. */
export interface Decimal {
  scale: number;
  unscaled: number;
}

/** The AMQP field types that can be chosen explicitly, and the value each takes. */
export interface FieldTypes {
  int8: number;
  uint8: number;
  int16: number;
  uint16: number;
  int32: number;
  uint32: number;
  int64: number | bigint;
  float: number;
  double: number;
  decimal: Decimal;
  /** Seconds since the epoch. */
  timestamp: number | bigint;
  /** A long string; bytes need not be UTF-8. */
  string: string | Uint8Array;
  /** A value that was nested too deep to decode, as its type tag and bytes. */
  encoded: Uint8Array;
}

/**
 * A table value with an explicit AMQP type.
 *
 * @example headers: { port: new Field('uint16', 5672), price: new Field('decimal', { scale: 2, unscaled: 1999 }) }
 */
export class Field<Type extends keyof FieldTypes = keyof FieldTypes> {
  constructor(
    /** The type on the wire. */
    readonly type: Type,
    /** The value, in the form that this type takes. */
    readonly value: FieldTypes[Type],
  ) {}
}

/** Anything a field table can hold. An `undefined` entry is left out. */
export type FieldValue =
  | string
  | number
  | bigint
  | boolean
  | null
  | undefined
  | Date
  | Uint8Array
  | Field
  | readonly FieldValue[]
  | FieldTable;

/** Headers and arguments. */
export interface FieldTable {
  [name: string]: FieldValue;
}

export function isTable(value: unknown): value is FieldTable {
  return Object.prototype.toString.call(value) === '[object Object]';
}

// Decoded tables hold plain values. Where the plain value alone would encode as another type, the
// container also carries the exact field, out of sight of enumeration.
const EXACT = Symbol('exact fields');
type ExactFields = Map<string | number, { plain: unknown; field: Field }>;
interface Container {
  [EXACT]?: ExactFields;
}

export function rememberExact(container: object, key: string | number, plain: unknown, field: Field): void {
  if (!(EXACT in container)) Object.defineProperty(container, EXACT, { value: new Map() });
  (container as Container)[EXACT]!.set(key, { plain, field });
}

/** The field that `container[key]` was decoded from, unless the value has been replaced since. */
export function exactField(container: object, key: string | number, current: unknown): Field | undefined {
  const known = (container as Container)[EXACT]?.get(key);
  return known && Object.is(known.plain, current) ? known.field : undefined;
}

/** Sets an own property, also when its name is `__proto__`. */
export function setEntry(table: object, key: string, value: unknown): void {
  if (key !== '__proto__') (table as Record<string, unknown>)[key] = value;
  else Object.defineProperty(table, key, { value, enumerable: true, writable: true, configurable: true });
}

/** A shallow copy of a decoded table or property set that, unlike a spread, keeps the wire types. */
export function copyExact<T extends object>(source: T): T {
  // On Node 20, each key that is added to the result of a spread leaves a new hidden class behind.
  const copy = Object.hasOwn(source, '__proto__') ? { ...source } : Object.assign({}, source);
  const exact = (source as Container)[EXACT];
  if (exact) Object.defineProperty(copy, EXACT, { value: exact });
  return copy;
}
