import { reasonOf } from '../common/thrown.js';
import type { StandardSchema } from '../pipeline/standard-schema.js';

export type Json = Record<string, unknown>;

/** The part of Standard JSON Schema that is used here. */
interface Convertible {
  jsonSchema?: Record<'input' | 'output', (options: { target: string; libraryOptions: Json }) => Json>;
}

/**
 * Converts a schema to JSON Schema, for a document that holds it at `pointer`, or says why that is impossible.
 * A body is validated after it is received and before it is sent, so the wire has the schema's input for an incoming
 * route, and its output for an outgoing route.
 */
export function toJsonSchema(
  schema: StandardSchema,
  side: 'input' | 'output',
  pointer: string,
): Json | string {
  const converter = (schema['~standard'] as Convertible).jsonSchema;
  if (!converter) return 'Its schema does not implement Standard JSON Schema.';
  try {
    // Without the option, one field that JSON Schema cannot express makes Zod refuse the whole schema.
    const converted = converter[side]({ target: 'draft-07', libraryOptions: { unrepresentable: 'any' } });
    const { $schema: _dialect, $id: _id, ...json } = converted;
    const rebase = (key: string, value: unknown): unknown =>
      key === '$ref' && typeof value === 'string' && value.startsWith('#') ? pointer + value.slice(1) : value;
    return JSON.parse(JSON.stringify(json, rebase)) as Json;
  } catch (error) {
    return `Its schema cannot be converted: ${reasonOf(error)}`;
  }
}

/** The key of the body in each built-in envelope, and the keys beside it. */
const ENVELOPES = {
  nest: ['data', { pattern: {}, id: { type: 'string' } }],
  conduit: ['body', { fields: { type: 'object' }, headers: { type: 'object' } }],
  superbolt: ['arguments', { origin: { type: ['string', 'null'] }, event: { type: 'string' } }],
} as const;

export function inEnvelope(body: Json, envelope: keyof typeof ENVELOPES): Json {
  const [key, others] = ENVELOPES[envelope];
  return { type: 'object', properties: { ...structuredClone(others), [key]: body } };
}
