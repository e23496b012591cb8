import { reasonOf } from '../common/thrown.js';
import type { Message } from '../pipeline/message.js';
import { failureOf } from '../queues/causes.js';
import { PROPERTIES, toJson } from '../queues/message-text.js';
import type { Field, ParkedMessage } from './api.js';
import type { Visible } from './redaction.js';
import { shown, shownBlock } from './shown.js';

const LONGEST_BODY = 32_000;
const LONGEST_STACK = 8000;
const LONGEST_VALUE = 2000;
const MOST_HEADERS = 100;

/** These have places of their own on the page. */
const SHOWN_ELSEWHERE = ['error-name', 'error-message', 'error-stack', 'error-time'];

export function describeParked(
  message: Message,
  visible: Visible,
): Omit<ParkedMessage, 'fingerprint' | 'cause'> {
  const { properties, headers, decodeError } = visible;
  const { 'error-stack': stack, traceparent } = headers;
  const failure = failureOf(visible);
  const text = visible.body();
  const isObject = typeof message.body === 'object' && !ArrayBuffer.isView(message.body);
  return {
    isRedacted: visible.isRedacted,
    id: properties.messageId && shown(properties.messageId),
    routingKey: shown(properties.routingKey),
    parkedAt: new Date(failure.time).toJSON() ?? undefined,
    attempts: attemptsOf(visible),
    traceId: typeof traceparent === 'string' ? /^\w\w-([\da-f]{32})-/.exec(traceparent)?.[1] : undefined,
    error: shownBlock(failure.message ? `${failure.name}: ${failure.message}` : failure.name, LONGEST_VALUE),
    stack: typeof stack === 'string' && stack !== '' ? shownBlock(stack, LONGEST_STACK) : undefined,
    body: {
      text: shownBlock(text, LONGEST_BODY),
      isJson: isObject && /^\s*[[{]/.test(text),
      bytes: message.raw.length,
      isCut: text.length > LONGEST_BODY,
      problem: decodeError === undefined ? undefined : reasonOf(decodeError),
    },
    properties: fieldsOf(PROPERTIES.map((name) => [name, properties[name]])),
    headers: headerFields(visible),
  };
}

/** A message that the broker itself has dead-lettered has no count. */
function attemptsOf({ headers: { 'retry-attempt': attempts } }: Visible): number {
  return typeof attempts === 'number' ? attempts : 0;
}

function headerFields({ headers }: Visible): Field[] {
  const names = Object.keys(headers)
    .filter((name) => !SHOWN_ELSEWHERE.includes(name))
    .sort();
  const fields = fieldsOf(names.slice(0, MOST_HEADERS).map((name) => [name, headers[name]]));
  return names.length > MOST_HEADERS ? [...fields, ['…', `and ${names.length - MOST_HEADERS} more`]] : fields;
}

function fieldsOf(entries: [string, unknown][]): Field[] {
  return entries
    .filter(([, value]) => value !== undefined)
    .map(([name, value]) => [
      shown(name),
      shown(typeof value === 'string' ? value : toJson(value), LONGEST_VALUE),
    ]);
}
