import { quote } from '../../common/text.js';
import { nestEnvelope, patternKey, resolveEnvelope } from '../../pipeline/envelopes.js';
import { ConfigError } from '../../protocol/errors.js';
import { topicMatches, topicWords } from '../../protocol/topic.js';
import type { HandlerPlan, QueuePlan } from '../plan.js';

interface Rule {
  /** The handler's place in the plan. */
  index: number;
  type: string | undefined;
  pattern: string[];
  rank: number;
}

const MOST_CACHED = 1000;

/** Chooses among the handlers of one queue. A type counts for more than a routing key, and a narrow key than a wide one. */
export class Selector {
  private readonly rules: Rule[];
  private readonly cache = new Map<string, number>();

  /** Throws `ConfigError` if some message would fit two handlers equally well. */
  constructor(plan: QueuePlan) {
    this.rules = plan.handlers
      .flatMap((handler, index) =>
        typesOf(handler, plan).flatMap((type) =>
          [handler.options.routingKey ?? '#'].flat().map((key): Rule => {
            const pattern = topicWords(key);
            return { index, type, pattern, rank: rankOf(type, pattern) };
          }),
        ),
      )
      .sort((a, b) => b.rank - a.rank);
    for (const rule of this.rules) {
      const rival = this.rules.find((other) => other.index > rule.index && clash(rule, other));
      if (!rival) continue;
      const [a, b] = [rule, rival].map(({ index }) => plan.handlers[index]!.handler.label);
      throw new ConfigError(
        `${a} and ${b} both take from queue ${quote(plan.name)}, and cannot be told apart: each message goes to one handler. ` +
          "Give each its own routingKey or type, as in { type: 'created' }. For both to get every message, give each its own queue.",
      );
    }
  }

  /** Whether some handler takes this key, whatever the type. */
  takesKey(routingKey: string): boolean {
    return this.rules.some(({ type }) => this.select(routingKey, type) >= 0);
  }

  /** The one among these handlers that fits the type best, whatever the key. It is -1 if none or several do. */
  selectByType(type: string | undefined, among: readonly number[]): number {
    const rules = this.rules.filter(({ index }) => among.includes(index));
    const exact = rules.filter((rule) => rule.type !== undefined && rule.type === type);
    const fitting = exact.length > 0 ? exact : rules.filter((rule) => rule.type === undefined);
    const indexes = new Set(fitting.map(({ index }) => index));
    return indexes.size === 1 ? fitting[0]!.index : -1;
  }

  /** The handler's place in the plan, or -1. */
  select(routingKey: string, type: string | undefined): number {
    const key = type === undefined ? `-${routingKey}` : `${type.length} ${type}${routingKey}`;
    let index = this.cache.get(key);
    if (index !== undefined) return index;
    const words = topicWords(routingKey);
    index =
      this.rules.find((rule) => (rule.type ?? type) === type && topicMatches(rule.pattern, words))?.index ??
      -1;
    if (this.cache.size >= MOST_CACHED) this.cache.clear();
    // A type out of an envelope can be of any length.
    if (key.length < 1000) this.cache.set(key, index);
    return index;
  }
}

/** The types and routing keys that choose a handler, as text. The inbox stores a hash of it, so it must not change. */
export function selectionOf(handler: HandlerPlan, plan: QueuePlan): string {
  const keys = [handler.options.routingKey ?? '#'].flat();
  return JSON.stringify([typesOf(handler, plan).toSorted(), keys.toSorted()]);
}

function typesOf({ handler, options }: HandlerPlan, plan: QueuePlan): readonly (string | undefined)[] {
  if (options.pattern !== undefined) return [patternKey(options.pattern)];
  // A publisher's pattern defaults to its route's name too.
  const named = resolveEnvelope(plan.options.envelope) === nestEnvelope && handler.route !== plan.name;
  return [options.type ?? (named && !options.routingKey ? handler.route : undefined)].flat();
}

function rankOf(type: string | undefined, pattern: readonly string[]): number {
  const count = (wildcard: string): number => pattern.filter((word) => word === wildcard).length;
  const literals = pattern.length - count('*') - count('#');
  return [type === undefined ? 0 : 1, literals, count('*'), 255 - count('#')].reduce(
    (rank, part) => rank * 256 + part,
  );
}

function clash(a: Rule, b: Rule): boolean {
  return a.rank === b.rank && a.type === b.type && overlap(a.pattern, b.pattern);
}

/** Whether some key matches both patterns. */
export function overlap(a: readonly string[], b: readonly string[]): boolean {
  const failed = new Set<number>();
  const from = (i: number, j: number): boolean => {
    if (i > a.length || j > b.length || failed.has(i * 256 + j)) return false;
    if (i === a.length && j === b.length) return true;
    failed.add(i * 256 + j);
    if (a[i] === '#' || b[j] === '#') return from(i + 1, j) || from(i, j + 1);
    return (a[i] === b[j] || a[i] === '*' || b[j] === '*') && from(i + 1, j + 1);
  };
  return from(0, 0);
}
