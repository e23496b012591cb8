import { types } from 'node:util';
import { exactField, Field, type FieldTable, type FieldValue } from '../protocol/field.js';
import { asBuffer } from '../protocol/text.js';
import { precondition } from './refusal.js';

const TYPE_NAMES: Record<Field['type'], string> = {
  int8: 'byte',
  uint8: 'unsignedbyte',
  int16: 'short',
  uint16: 'unsignedshort',
  int32: 'signedint',
  uint32: 'unsignedint',
  int64: 'long',
  float: 'float',
  double: 'double',
  decimal: 'decimal',
  timestamp: 'timestamp',
  string: 'longstr',
  encoded: 'table',
};

/** RabbitMQ's name for the wire type of an entry in a decoded table. */
export function typeName(table: FieldTable, key: string): string {
  const value = table[key];
  const field = value instanceof Field ? value : exactField(table, key, value);
  if (field) return TYPE_NAMES[field.type];
  if (typeof value === 'string') return 'longstr';
  if (typeof value === 'boolean') return 'bool';
  if (typeof value === 'number') return 'signedint';
  if (typeof value === 'bigint') return 'long';
  if (value === null) return 'void';
  if (types.isDate(value)) return 'timestamp';
  if (ArrayBuffer.isView(value)) return 'binary';
  return Array.isArray(value) ? 'array' : 'table';
}

export function isInteger(table: FieldTable, key: string): boolean {
  return /(byte|short|int|long)$/.test(typeName(table, key));
}

export function isTable(value: FieldValue): value is FieldTable {
  return Object.prototype.toString.call(value) === '[object Object]' && !(value instanceof Field);
}

/** Text that is the same for two values just when RabbitMQ finds them equal, whatever their wire types. */
export function fingerprint(value: FieldValue): string {
  if (typeof value === 'string') return fingerprint(Buffer.from(value));
  if (typeof value !== 'object' || value === null) return String(value);
  if (ArrayBuffer.isView(value)) return `x${asBuffer(value).toString('hex')}`;
  if (types.isDate(value)) return String(value.getTime() / 1000);
  if (value instanceof Field) return fingerprint(value.value as FieldValue);
  if (!isTable(value)) return `[${value.map(fingerprint).join()}]`;
  const entries = Object.keys(value).map((key) => `${fingerprint(key)}:${fingerprint(value[key])}`);
  return `{${entries.sort().join()}}`;
}

export function show(value: FieldValue): string {
  return typeof value === 'object' ? fingerprint(value) : String(value);
}

/** Refuses a redeclaration that differs from the existing `resource` in one of `keys`. */
export function assertEquivalent(
  resource: string,
  received: FieldTable,
  current: FieldTable,
  keys: readonly string[] = Object.keys(received),
): void {
  for (const key of keys) {
    const bothSet = received[key] !== undefined && current[key] !== undefined;
    const [is, was] = [received, current].map((table) => {
      if (table[key] === undefined) return 'none';
      const value = `'${show(table[key])}'`;
      return bothSet ? value : `the value ${value} of type '${typeName(table, key)}'`;
    });
    const sameKind = isInteger(received, key) === isInteger(current, key);
    if (sameKind && fingerprint(received[key]) === fingerprint(current[key])) continue;
    throw precondition(`inequivalent arg '${key}' for ${resource}: received ${is} but current is ${was}`);
  }
}

/** Refuses an argument that should name an exchange and is not text. */
export function assertName(resource: string, args: FieldTable, key: string): void {
  if (args[key] === undefined || typeof args[key] === 'string') return;
  throw precondition(`invalid type '${typeName(args, key)}' for arg '${key}' in ${resource}`);
}
