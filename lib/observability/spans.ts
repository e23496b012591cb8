import {
  context,
  propagation,
  SpanStatusCode,
  trace,
  type Attributes,
  type Context,
  type Link,
  type Span,
  type SpanKind,
  type TextMapGetter,
} from '@opentelemetry/api';
import { describeThrown, reasonOf } from '../common/thrown.js';
import type { FieldTable } from '../protocol/field.js';
import { errorAttributes, type Operation } from './conventions.js';
import { SCOPE } from './instruments.js';

/** A box, because `undefined` can be thrown too. */
export type Failure = { error: unknown } | undefined;

/** Some clients send text as a byte array. */
const headerText: TextMapGetter<FieldTable> = {
  keys: Object.keys,
  get(headers, name) {
    const value = headers[name];
    return typeof value === 'string' ? value : Buffer.isBuffer(value) ? value.toString() : undefined;
  },
};

export function contextFrom(headers: FieldTable, base: Context): Context {
  return propagation.extract(base, headers, headerText);
}

/** Returns no link if the context has no span. */
export function linksTo(other: Context, attributes?: Attributes): Link[] {
  const target = trace.getSpanContext(other);
  return target && trace.isSpanContextValid(target) ? [{ context: target, attributes }] : [];
}

/** A span that has started, and its stopwatch. */
export class Traced {
  readonly span: Span;
  /** The context in which this span is the active span. */
  readonly context: Context;
  private readonly since = performance.now();

  constructor({ spanName, attributes, details }: Operation, kind: SpanKind, parent: Context, links?: Link[]) {
    // On Node 20 a spread of both takes many times as long.
    const options = { kind, links, attributes: Object.assign({}, attributes, details) };
    this.span = trace.getTracer(SCOPE).startSpan(spanName, options, parent);
    this.context = trace.setSpan(parent, this.span);
  }

  /**
   * Runs `work` inside the span, and then calls `ended`, whether or not `work` failed. Synchronous work stays
   * synchronous.
   */
  run<T>(work: () => T | Promise<T>, ended: (failure: Failure) => void): T | Promise<T> {
    const succeeded = (value: T): T => {
      ended(undefined);
      return value;
    };
    const failed = (error: unknown): never => {
      ended({ error });
      throw error;
    };
    let result: T | Promise<T>;
    try {
      result = context.with(this.context, work);
    } catch (error) {
      return failed(error);
    }
    return result ? (result as Promise<T>).then(succeeded, failed) : succeeded(result);
  }

  /** Ends the span, and returns its duration in seconds. */
  end(failure: Failure): number {
    const { span } = this;
    if (failure) {
      const { error } = failure;
      const { name, message, stack } = describeThrown(error);
      span.setAttributes(errorAttributes(error));
      span.setStatus({
        code: SpanStatusCode.ERROR,
        message: error === undefined ? undefined : reasonOf(error),
      });
      if (error !== undefined) span.recordException({ name, message, stack });
    }
    span.end();
    return (performance.now() - this.since) / 1000;
  }
}

export function withFailure(attributes: Attributes, failure: Failure): Attributes {
  return failure ? { ...attributes, ...errorAttributes(failure.error) } : attributes;
}
