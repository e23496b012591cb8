import type { FieldTable } from '../protocol/field.js';
import { topicMatches, topicWords } from '../protocol/topic.js';
import type { StoredMessage } from './message.js';
import type { Queue } from './queue.js';
import { precondition } from './refusal.js';
import { fingerprint, show, typeName } from './tables.js';

export const EXCHANGE_TYPES: readonly string[] = ['direct', 'fanout', 'topic', 'headers'];

export interface ExchangeDeclaration {
  readonly type: string;
  readonly durable: boolean;
  readonly autoDelete: boolean;
  readonly internal: boolean;
  readonly arguments: FieldTable;
}

export interface Binding {
  readonly source: Exchange;
  readonly destination: Queue | Exchange;
  readonly routingKey: string;
  readonly arguments: FieldTable;
}

/** An exchange and the bindings that lead from it. */
export class Exchange {
  readonly inbound = new Set<Binding>();
  /** By routing key, then by destination and arguments. */
  private readonly outbound = new Map<string, Map<string, Binding>>();

  constructor(
    readonly name: string,
    readonly label: string,
    readonly declaration: ExchangeDeclaration,
  ) {}

  get inUse(): boolean {
    return this.outbound.size > 0;
  }

  bindings(keys: readonly string[] = [...this.outbound.keys()]): Binding[] {
    const found: Binding[] = [];
    for (const key of keys) for (const binding of this.outbound.get(key)?.values() ?? []) found.push(binding);
    return found;
  }

  bind(binding: Binding): void {
    if (this.declaration.type === 'headers') checkMatchMode(binding.arguments);
    const sameKey = this.outbound.get(binding.routingKey) ?? new Map<string, Binding>();
    if (sameKey.has(identity(binding))) return;
    this.outbound.set(binding.routingKey, sameKey.set(identity(binding), binding));
    binding.destination.inbound.add(binding);
  }

  /** Returns whether there was such a binding. */
  unbind(binding: Binding): boolean {
    const sameKey = this.outbound.get(binding.routingKey);
    const existing = sameKey?.get(identity(binding));
    if (!sameKey || !existing) return false;
    sameKey.delete(identity(binding));
    if (sameKey.size === 0) this.outbound.delete(binding.routingKey);
    return binding.destination.inbound.delete(existing);
  }

  matching({ keys, properties }: StoredMessage): Binding[] {
    switch (this.declaration.type) {
      case 'direct':
        return this.bindings(keys);
      case 'topic': {
        const words = keys.map(topicWords);
        const matches = (pattern: string): boolean =>
          words.some((key) => topicMatches(topicWords(pattern), key));
        return this.bindings([...this.outbound.keys()].filter(matches));
      }
      case 'headers':
        return this.bindings().filter((binding) => headersMatch(binding.arguments, properties.headers ?? {}));
      default:
        return this.bindings();
    }
  }
}

function identity(binding: Binding): string {
  return `${fingerprint(binding.arguments)}${binding.destination.label}`;
}

function checkMatchMode(args: FieldTable): void {
  const mode = args['x-match'];
  if (mode === undefined || (typeof mode === 'string' && /^(all|any)(-with-x)?$/.test(mode))) return;
  throw precondition(
    typeof mode === 'string'
      ? `Invalid x-match field value <<"${mode}">>; expected all, any, all-with-x, or any-with-x`
      : `Invalid x-match field type ${typeName(args, 'x-match')} (value ${show(mode)}); expected longstr`,
  );
}

function headersMatch(pattern: FieldTable, headers: FieldTable): boolean {
  const mode = (pattern['x-match'] as string | undefined) ?? 'all';
  const names = Object.keys(pattern).filter((name) =>
    mode.endsWith('-with-x') ? name !== 'x-match' : !name.startsWith('x-'),
  );
  // A void value asks only that the header be there.
  const matches = (name: string): boolean =>
    Object.hasOwn(headers, name) &&
    (pattern[name] === null || fingerprint(pattern[name]) === fingerprint(headers[name]));
  return mode.startsWith('all') ? names.every(matches) : names.some(matches);
}
