import { types } from 'node:util';
import { EncodeError } from './errors.js';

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
  return withExactOf(source, copy);
}

function withExactOf<T extends object>(source: object, copy: T): T {
  const exact = (source as Container)[EXACT];
  if (exact) Object.defineProperty(copy, EXACT, { value: exact, configurable: true });
  return copy;
}

/** A copy that shares no table, array, date or bytes with its source, and keeps the wire types. */
export function cloneTable(source: FieldTable): FieldTable {
  const copy = copyExact(source);
  for (const key in copy) if (typeof copy[key] === 'object') cloneEntry(copy, key, 0);
  return copy;
}

/** The most that `limits.tableDepth` can allow. */
const DEEPEST = 1000;

function cloneEntry(container: object, key: string | number, depth: number): void {
  const value = (container as Record<string | number, FieldValue>)[key];
  if (typeof value !== 'object' || value === null) return;
  if (depth > DEEPEST) throw new EncodeError('The headers are nested too deep, or contain themselves.');
  const exact = exactField(container, key, value);
  const clone = cloneValue(value, depth);
  setEntry(container, String(key), clone);
  // Of the values that are objects, only the bytes of a string have an exact field.
  if (exact) replaceExact(container, key, clone, new Field('string', clone as Uint8Array));
}

function cloneValue(value: FieldValue & object, depth: number): FieldValue {
  if (types.isUint8Array(value)) return Buffer.from(value);
  if (types.isDate(value)) return new Date(value);
  if (value instanceof Field) {
    const clone = new Field(value.type, value.value);
    cloneEntry(clone, 'value', depth + 1);
    return clone;
  }
  if (Array.isArray(value)) {
    const items = withExactOf(value, [...(value as FieldValue[])]);
    for (const index of items.keys()) cloneEntry(items, index, depth + 1);
    return items;
  }
  if (!isTable(value)) return value;
  const table = copyExact(value);
  for (const key of Object.keys(table)) cloneEntry(table, key, depth + 1);
  return table;
}

/**
 * Renames the entry `from` to `to`, and keeps its wire type. If `from` has no entry, `to` has none afterwards either.
 */
export function moveEntry(table: FieldTable, from: string, to: string): void {
  const value = table[from];
  if (to in table) delete table[to];
  if (value === undefined) return;
  table[to] = exactField(table, from, value) ?? value;
  delete table[from];
}

/** Copies share their exact fields until a copy changes. */
function replaceExact(container: object, key: string | number, plain: unknown, field: Field): void {
  const exact: ExactFields = new Map((container as Container)[EXACT]).set(key, { plain, field });
  Object.defineProperty(container, EXACT, { value: exact, configurable: true });
}

/** About how many bytes a value takes on the wire. */
export function roughSize(value: FieldValue): number {
  if (typeof value === 'string' || types.isUint8Array(value)) return value.length;
  if (typeof value !== 'object' || value === null) return 8;
  let size = 0;
  for (const [key, entry] of Object.entries(value)) size += key.length + roughSize(entry as FieldValue);
  return size;
}
