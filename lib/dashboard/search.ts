import * as v from 'valibot';
import { topicMatches, topicWords } from '../protocol/topic.js';
import { failureOf } from '../queues/causes.js';
import { PROPERTIES, toJson } from '../queues/message-text.js';
import { finderOf } from '../queues/text-search.js';
import type { Search } from './api.js';
import type { Visible } from './redaction.js';

const term = v.optional(v.pipe(v.string(), v.minLength(1), v.maxLength(500)));
const time = v.optional(v.pipe(v.string(), v.isoTimestamp()));

export const searchEntries = { id: term, key: term, text: term, since: time, until: time };

/** The matcher sees only what may be shown, so that a search cannot be used to guess a redacted value. */
export function matcherFor({ id, key, text, since, until }: Search): (message: Visible) => boolean {
  const pattern = key === undefined ? undefined : topicWords(key);
  const finds = text === undefined ? undefined : finderOf(text, true);
  const [from, to] = [since, until].map((bound) => (bound === undefined ? undefined : Date.parse(bound)));
  return (message) => {
    const { messageId, correlationId, routingKey } = message.properties;
    return (
      (id === undefined || [messageId, correlationId].some((one) => one?.includes(id))) &&
      (pattern === undefined || topicMatches(pattern, topicWords(routingKey))) &&
      (from === undefined || failureOf(message).time >= from) &&
      (to === undefined || failureOf(message).time < to) &&
      (finds === undefined || textsOf(message).some(finds))
    );
  };
}

function textsOf(message: Visible): string[] {
  const { name, message: text } = failureOf(message);
  const values = [
    ...Object.values(message.headers),
    ...PROPERTIES.map((property) => message.properties[property]),
  ];
  const fields = values.map((value) => (typeof value === 'string' ? value : (toJson(value) ?? '')));
  return [message.body(), `${name}: ${text}`, ...fields, ...Object.keys(message.headers)];
}
