import type { Message } from '../pipeline/message.js';
import type { FieldTable } from '../protocol/field.js';
import { bodyText, PROPERTIES, toJson } from '../queues/message-text.js';

const HIDDEN = '[redacted]';
/** A shorter value would be found in harmless text too. */
const SHORTEST_QUOTED = 4;
const MOST_QUOTED = 100;
const DEEPEST = 100;

type Properties = Pick<Message, (typeof PROPERTIES)[number]>;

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
}

/** Hides fields by their names, at any depth, and their values where an error quotes them. */
export class Redaction {
  private readonly names: ReadonlySet<string>;
  /** Finds such a field inside a text, as in JSON that was encoded twice, or in a query string. */
  private readonly inText: RegExp;

  constructor(names: readonly string[]) {
    const escaped = names.map((name) => name.replace(/\W/g, '\\$&'));
    this.names = new Set(names.map((name) => name.toLowerCase()));
    this.inText = new RegExp(`(?:${escaped.join('|')})[\\\\"']{0,4}\\s{0,4}[:=>]`, 'i');
  }

  apply(message: Message): Visible {
    if (this.names.size === 0)
      return {
        properties: message,
        headers: message.headers,
        body: () => bodyText(message),
        bytes: message.raw,
        decodeError: message.error,
      };
    const values: string[] = [];
    const hide = (value: unknown): unknown => this.hide(value, values, 0);
    // Bytes have no fields that could be told apart.
    const body = ArrayBuffer.isView(message.body) ? HIDDEN : hide(message.body);
    const properties = hide(
      Object.fromEntries(PROPERTIES.map((name) => [name, message[name]])),
    ) as Properties;
    const headers = hide(message.headers) as FieldTable;
    for (const name of ['error-message', 'error-stack']) {
      const text = message.headers[name];
      if (typeof text === 'string' && !this.names.has(name)) headers[name] = this.withoutValues(text, values);
    }
    return {
      properties,
      headers,
      body: () => (typeof body === 'string' ? body : (toJson(body) ?? '')),
      decodeError: message.error === undefined ? undefined : 'It cannot be decoded.',
    };
  }

  /** A copy without the fields. Their values are added to `found`. */
  private hide(value: unknown, found: string[], depth: number): unknown {
    if (typeof value === 'string') return this.inText.test(value) ? HIDDEN : value;
    if (typeof value !== 'object' || value === null || value instanceof Date) return value;
    if (ArrayBuffer.isView(value) || depth > DEEPEST) return HIDDEN;
    if (Array.isArray(value)) return value.map((item) => this.hide(item, found, depth + 1));
    const entries = Object.entries(value).map(([name, field]: [string, unknown]) => {
      if (!this.names.has(name.toLowerCase()) || field === undefined)
        return [name, this.hide(field, found, depth + 1)];
      collectValues(field, found, depth);
      return [name, HIDDEN];
    });
    return Object.fromEntries(entries);
  }

  /** An error may quote a value alone, or with its name. In the second case the rest of the line goes. */
  private withoutValues(text: string, values: readonly string[]): string {
    const rest = values.reduce((left, value) => left.replaceAll(value, HIDDEN), text);
    return rest.replace(new RegExp(`(${this.inText.source}).*`, 'gi'), `$1 ${HIDDEN}`);
  }
}

function collectValues(value: unknown, found: string[], depth: number): void {
  if (found.length >= MOST_QUOTED || depth > DEEPEST || ArrayBuffer.isView(value)) return;
  if (typeof value === 'object' && value !== null) {
    for (const inner of Object.values(value)) collectValues(inner, found, depth + 1);
  } else if (typeof value === 'string' || typeof value === 'number' || typeof value === 'bigint') {
    if (String(value).length >= SHORTEST_QUOTED) found.push(String(value));
  }
}
