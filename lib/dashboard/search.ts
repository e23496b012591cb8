import * as v from 'valibot';
import { topicMatches, topicWords } from '../protocol/topic.js';
import { failureOf } from '../queues/causes.js';
import { toJson } from '../queues/message-text.js';
import type { Search } from './api.js';
import type { Visible } from './redaction.js';

const term = v.optional(v.pipe(v.string(), v.minLength(1), v.maxLength(500)));
const time = v.optional(v.pipe(v.string(), v.isoTimestamp()));

export const searchEntries = { id: term, key: term, text: term, since: time, until: time };

/** The matcher sees only what may be shown, so that a search cannot be used to guess a redacted value. */
export function matcherFor({ id, key, text, since, until }: Search): (message: Visible) => boolean {
  const pattern = key === undefined ? undefined : topicWords(key);
  const needle = text?.toLowerCase();
  const [from, to] = [since, until].map((bound) => (bound === undefined ? undefined : Date.parse(bound)));
  return (message) => {
    const { messageId, correlationId, routingKey } = message.properties;
    return (
      (id === undefined || [messageId, correlationId].some((one) => one?.includes(id))) &&
      (pattern === undefined || topicMatches(pattern, topicWords(routingKey))) &&
      (from === undefined || failureOf(message).time >= from) &&
      (to === undefined || failureOf(message).time < to) &&
      (needle === undefined || textsOf(message).some((one) => one.toLowerCase().includes(needle)))
    );
  };
}

function textsOf(message: Visible): string[] {
  const headers = Object.values(message.headers).map((value) =>
    typeof value === 'string' ? value : (toJson(value) ?? ''),
  );
  return [...headers, message.body()];
}
