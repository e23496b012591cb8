import { isRecord } from '../common/records.js';
import { setEntry, type FieldTable } from '../protocol/field.js';
import { parseJson, stringifyJson } from '../serialization/json.js';
import type { Message } from './message.js';

/** A wrapper around the body that another library expects. */
export interface Envelope {
  /** Returns what is serialized in place of the body. */
  wrap(body: unknown, message: Message): unknown;
  /** Returns the body, and may set properties of the message. What it throws parks the message. */
  unwrap(wrapped: unknown, message: Message): unknown;
}

/** A built-in envelope by name, or your own. */
export type EnvelopeOption = 'nest' | 'conduit' | 'superbolt' | Envelope;

function withKey(wrapped: unknown, key: string, envelope: string): Record<string, unknown> {
  if (isRecord(wrapped) && Object.hasOwn(wrapped, key)) return wrapped;
  throw new Error(`it has no "${key}", so it is not in the ${envelope} envelope`);
}

/** One text for patterns that Nest treats as equal: the order of keys does not matter, nor whether it came as JSON. */
export function patternKey(pattern: unknown): string {
  if (typeof pattern === 'string' && pattern.startsWith('{')) {
    try {
      return patternKey(parseJson(pattern));
    } catch {
      return pattern;
    }
  }
  if (typeof pattern !== 'object') return String(pattern as string);
  const sorted = (_: string, value: unknown): unknown =>
    isRecord(value) ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1))) : value;
  return stringifyJson(pattern, sorted);
}

export const nestEnvelope: Envelope = {
  wrap: (data, { pattern, type, route, replyTo, correlationId }) => ({
    pattern: pattern ?? type ?? route,
    data,
    id: replyTo === undefined ? undefined : correlationId,
  }),
  unwrap(wrapped, message) {
    const { pattern, data, id } = withKey(wrapped, 'pattern', 'nest');
    message.pattern = pattern;
    message.type = patternKey(pattern);
    // To Nest only the id makes a request: its events can carry a reply address too.
    if (id === undefined) message.replyTo = undefined;
    return data;
  },
};

/** Conduit's name for each property that it carries in `fields`. */
const CONDUIT_FIELDS = {
  correlation_id: 'correlationId',
  message_id: 'messageId',
  user_id: 'userId',
  created_by: 'appId',
} as const;

const conduitEnvelope: Envelope = {
  wrap: (body, message) => ({
    fields: {
      ...Object.fromEntries(
        Object.entries(CONDUIT_FIELDS).map(([field, property]) => [field, message[property]]),
      ),
      destination: message.routingKey,
      created_at: message.timestamp,
    },
    headers: message.headers,
    body: body ?? null,
  }),
  unwrap(wrapped, message) {
    const { fields, headers, body } = withKey(wrapped, 'body', 'conduit');
    for (const [field, property] of Object.entries(CONDUIT_FIELDS)) {
      const value = isRecord(fields) ? fields[field] : undefined;
      // `userId` is vouched for by the broker, so a body must not be able to claim one.
      if (typeof value === 'string' && property !== 'userId') message[property] ??= value;
    }
    for (const [name, value] of Object.entries(isRecord(headers) ? (headers as FieldTable) : {})) {
      if (!Object.hasOwn(message.headers, name)) setEntry(message.headers, name, value);
    }
    return body;
  },
};

const superboltEnvelope: Envelope = {
  wrap: (body, message) => ({
    origin: message.appId ?? message.context.appName ?? null,
    event: message.type ?? 'default',
    arguments: body ?? null,
  }),
  unwrap(wrapped, message) {
    const { origin, event, arguments: body } = withKey(wrapped, 'arguments', 'superbolt');
    if (typeof origin === 'string') message.appId ??= origin;
    message.type = typeof event === 'string' ? event : (message.type ?? 'default');
    return body;
  },
};

export function resolveEnvelope(option: EnvelopeOption | false | undefined): Envelope | undefined {
  if (typeof option !== 'string') return option || undefined;
  return { nest: nestEnvelope, conduit: conduitEnvelope, superbolt: superboltEnvelope }[option];
}
