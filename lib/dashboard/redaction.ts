import { unescape } from 'node:querystring';
import type { Message } from '../pipeline/message.js';
import type { FieldTable, FieldValue } from '../protocol/field.js';
import { asBuffer } from '../protocol/text.js';
import { PROPERTIES, toJson } from '../queues/message-text.js';
import { readableBody, withPlainLetters } from '../queues/text-search.js';
import { withoutJsonQuote } from '../serialization/json-reader.js';
import { HIDDEN, HiddenValues } from './hidden-values.js';

const DEEPEST = 100;
const LONGEST_IN_TEXT = 4000;
/** A quoted value, or one that ends with its line or its part of a query. */
const VALUE_IN_TEXT = /^\s*(?:(\\*["'])(.*?)(?<!\\)\1|[^&\n]*)/;
/** Inside a hidden object, such a name is data. Any other is a word that errors need, as "number" is. */
const DATA_AS_NAME = /\d{4}|@/;

type Properties = Pick<Message, (typeof PROPERTIES)[number]>;

type Parts = [Properties, FieldTable, body: unknown];

/** What the page may show of a message, and search in. */
export interface Visible {
  properties: Properties;
  headers: FieldTable;
  /** The body is a function because it is costly to make, and seldom needed. */
  body(): string;
  /** The body as it was sent, if nothing in the body may need hiding. */
  bytes?: Buffer;
  /** Why the body cannot be decoded. The error may quote the body. */
  decodeError: unknown;
  /** Whether anything of the message is hidden. */
  isRedacted: boolean;
}

/** What is found while one message is redacted. */
interface Findings {
  values: HiddenValues;
  isRedacted: boolean;
}

/** Hides fields by their names, at any depth, and their values wherever the message quotes them. */
export class Redaction {
  private readonly names: ReadonlySet<string>;
  /** Finds such a field inside a text, as in JSON that was encoded twice, or in a query string. */
  private readonly inText: RegExp;

  constructor(names: readonly string[]) {
    const escaped = names.map((name) => name.replace(/\W/g, '\\$&'));
    this.names = new Set(names.map((name) => name.toLowerCase()));
    this.inText = new RegExp(`(?:${escaped.join('|')})(?:[\\\\"']|%22){0,4}\\s{0,4}(?:[:=>]|%3[ad])`, 'gi');
  }

  apply(message: Message): Visible {
    if (this.names.size === 0) {
      const { headers, raw: bytes, error: decodeError } = message;
      return {
        properties: message,
        headers,
        body: () => readableBody(message),
        bytes,
        decodeError,
        isRedacted: false,
      };
    }
    const findings = { values: new HiddenValues(), isRedacted: false };
    const own = Object.fromEntries(PROPERTIES.map((name) => [name, message[name]]));
    const { 'error-message': text, 'error-stack': stack, ...others } = message.headers;
    const [properties, headers, body] = this.hide([own, others, message.body], findings, 0) as Parts;
    for (const [name, value] of Object.entries({ 'error-message': text, 'error-stack': stack }))
      if (value !== undefined) headers[name] = this.hideInError(name, value, findings);
    const { values } = findings;
    const [shownProperties, shownHeaders] = masked([properties, headers], values, (name) => name) as Parts;
    // A body can use a value as a name, as a map by token does.
    const shownBody = masked(body, values, (name) =>
      this.names.has(name.toLowerCase()) ? name : values.mask(name),
    );
    // A hidden date of birth must not take away the time of parking.
    if (headers['error-time'] !== undefined) shownHeaders['error-time'] = headers['error-time'];
    return {
      properties: shownProperties,
      headers: shownHeaders,
      body: () => (typeof shownBody === 'string' ? shownBody : (toJson(shownBody) ?? '')),
      decodeError: message.error === undefined ? undefined : 'It cannot be decoded.',
      isRedacted: findings.isRedacted,
    };
  }

  /** A copy without the fields. Their values are added to `findings`. */
  private hide(value: unknown, findings: Findings, depth: number): unknown {
    if (typeof value === 'string') return this.collectFromText(value, findings) ? HIDDEN : value;
    if (typeof value !== 'object' || value === null || value instanceof Date) return value;
    // Bytes have no fields that could be told apart.
    if (ArrayBuffer.isView(value) || depth > DEEPEST) return collect(value, findings, 0);
    if (Array.isArray(value)) return value.map((item) => this.hide(item, findings, depth + 1));
    const entries = Object.entries(value).map(([name, field]: [string, unknown]) => {
      const isNamed = this.names.has(name.toLowerCase()) && field !== undefined;
      return [name, isNamed ? collect(field, findings, 0) : this.hide(field, findings, depth + 1)];
    });
    return Object.fromEntries(entries);
  }

  /** Returns whether the text holds such a field. */
  private collectFromText(text: string, findings: Findings): boolean {
    const fields = [...text.matchAll(this.inText)];
    for (const { index, 0: name } of fields) {
      const value = valueAtStartOf(text.slice(index + name.length, index + LONGEST_IN_TEXT));
      collect([...new Set([value, unescape(value.replaceAll('+', ' ')), unescaped(value)])], findings, 0);
    }
    return fields.length > 0;
  }

  /** An error that quotes a value with its name loses the rest of that line. Releases before 0.3 quoted broken JSON. */
  private hideInError(name: string, text: FieldValue, findings: Findings): FieldValue {
    if (this.names.has(name)) {
      findings.isRedacted = true;
      return HIDDEN;
    }
    if (typeof text !== 'string') return this.hide(text, findings, 1) as FieldValue;
    this.collectFromText(text, findings);
    return withoutJsonQuote(text).replace(new RegExp(`(${this.inText.source}).*`, 'gi'), `$1 ${HIDDEN}`);
  }
}

function valueAtStartOf(text: string): string {
  const [unquoted, , quoted] = VALUE_IN_TEXT.exec(text)!;
  if (!/^\s*[[{]/.test(text)) return (quoted ?? unquoted).trim();
  // An object or a list can go on for many lines.
  let open = 0;
  for (const { 0: bracket, index } of text.matchAll(/[[\]{}]/g)) {
    open += '[{'.includes(bracket) ? 1 : -1;
    if (open === 0) return text.slice(0, Math.max(index + 1, unquoted.length)).trim();
  }
  return text.trim();
}

/** Adds all that is in a hidden value to `findings`, and returns what is shown in its place. */
function collect(value: unknown, findings: Findings, depth: number): string {
  findings.isRedacted = true;
  if (ArrayBuffer.isView(value)) {
    findings.values.add(asBuffer(value).toString());
  } else if (typeof value === 'object' && value !== null) {
    if (depth < DEEPEST) for (const inner of Object.values(value)) collect(inner, findings, depth + 1);
    if (!Array.isArray(value))
      for (const name of Object.keys(value)) if (DATA_AS_NAME.test(name)) findings.values.add(name);
  } else if (typeof value === 'string' || typeof value === 'number' || typeof value === 'bigint') {
    findings.values.add(String(value));
  }
  return HIDDEN;
}

function unescaped(json: string): string {
  return withPlainLetters(json).replace(/\\(["\\])/g, '$1');
}

/** A copy in which no text or number quotes a hidden value. `hide` has already limited the depth. */
function masked(value: unknown, values: HiddenValues, nameFor: (name: string) => string): unknown {
  if (typeof value === 'string')
    return value
      .split(HIDDEN)
      .map((part) => values.mask(part))
      .join(HIDDEN);
  if (typeof value === 'number' || typeof value === 'bigint')
    return values.mask(String(value)) === String(value) ? value : HIDDEN;
  if (typeof value !== 'object' || value === null || value instanceof Date) return value;
  if (Array.isArray(value)) return value.map((item) => masked(item, values, nameFor));
  const fields = new Map<string, unknown>();
  for (const [name, field] of Object.entries(value)) {
    const shown = nameFor(name);
    fields.set(fields.has(shown) ? `${shown} ${fields.size + 1}` : shown, masked(field, values, nameFor));
  }
  return Object.fromEntries(fields);
}
