import { AsyncResource } from 'node:async_hooks';
import {
  HttpException,
  type CanActivate,
  type ExceptionFilter,
  type ExecutionContext,
  type NestInterceptor,
  type PipeTransform,
  type Type,
} from '@nestjs/common';
import { FILTER_CATCH_EXCEPTIONS } from '@nestjs/common/constants.js';
import {
  catchError,
  defer,
  from,
  ignoreElements,
  isObservable,
  lastValueFrom,
  mergeMap,
  of,
  type Observable,
} from 'rxjs';
import { isSeries } from '../common/results.js';
import { chainOf, describeThrown, isPromiseLike, sentence } from '../common/thrown.js';
import { deliveryOf } from '../consuming/delivery/delivery.js';
import { ValidationError } from '../pipeline/errors.js';
import { PermanentError } from '../protocol/errors.js';
import { loggableReason } from '../pipeline/loggable-error.js';
import type { Message } from '../pipeline/message.js';
import { rpcErrorOf } from '../rpc/replies.js';
import type { Parameter } from './handler.parameters.js';

/** The enhancers of one handler, each list in the order that it runs. */
export interface Enhancers {
  guards: CanActivate[];
  interceptors: NestInterceptor[];
  /** For each parameter. */
  pipes: PipeTransform[][];
  filters: ExceptionFilter[];
}

/** One message on its way through guards, interceptors and pipes, and back through filters. */
export class EnhancedCall {
  /** Filters get what a guard or pipe threw. Unless they settle the message, it is parked. */
  private refusal: { thrown: unknown; permanent: PermanentError } | undefined;

  constructor(
    private readonly enhancers: Enhancers,
    private readonly parameters: readonly Parameter[],
    private readonly context: ExecutionContext,
    private readonly handler: (args: unknown[]) => unknown,
  ) {}

  async run(): Promise<unknown> {
    let result: unknown;
    try {
      for (const guard of this.enhancers.guards) await this.pass(guard);
      result = this.enhancers.interceptors.length > 0 ? this.intercept(0) : await this.call();
    } catch (error) {
      return this.rescue(error);
    }
    if (!isSeries(result)) return result;
    if (!isObservable(result)) return this.rescued(result);
    return result.pipe(catchError((error) => from(this.rescue(error)).pipe(ignoreElements())));
  }

  private async pass(guard: CanActivate): Promise<void> {
    const name = guard.constructor.name;
    let allowed: unknown;
    try {
      allowed = guard.canActivate(this.context);
      if (typeof allowed !== 'boolean') allowed = await lastOf(allowed);
    } catch (thrown) {
      // A guard that breaks, as when its database is down, has not decided anything.
      if (thrown instanceof PermanentError) this.deny(thrown, thrown);
      else if (isDeliberate(thrown)) this.deny(thrown, denial(name, thrown));
      throw thrown;
    }
    if (allowed) return;
    const permanent = denial(name);
    this.deny(permanent, permanent);
    throw permanent;
  }

  private deny(thrown: unknown, permanent: PermanentError): void {
    this.refusal = { thrown, permanent };
    for (const message of this.messages) deliveryOf(message).denied = true;
  }

  private get messages(): Message[] {
    return [this.context.getArgByIndex<Message | Message[]>(1)].flat();
  }

  private intercept(index: number): Observable<unknown> {
    const interceptor = this.enhancers.interceptors[index];
    // Bound, so that an interceptor's async context reaches the handler.
    const next = { handle: () => defer(AsyncResource.bind(() => this.intercept(index + 1))) };
    const begin = async (): Promise<unknown> =>
      interceptor ? interceptor.intercept(this.context, next) : this.call();
    return from(begin()).pipe(mergeMap((result) => (isSeries(result) ? result : of(result))));
  }

  private async call(): Promise<unknown> {
    const [body, message] = this.context.getArgs<[unknown, Message]>();
    const args: unknown[] = [];
    for (const [index, parameter] of this.parameters.entries()) {
      let value = parameter.read(body, message, this.context);
      if (isPromiseLike(value)) value = await value;
      try {
        for (const pipe of this.enhancers.pipes[index]!) {
          value = pipe.transform(value, parameter.metadata!);
          if (isPromiseLike(value)) value = await value;
        }
      } catch (thrown) {
        const broke = thrown instanceof HttpException && thrown.getStatus() >= 500;
        const permanent = thrown instanceof PermanentError ? thrown : invalid(thrown);
        if (!broke) this.refusal = { thrown, permanent };
        throw thrown;
      }
      args.push(value);
    }
    return this.handler(args);
  }

  private async *rescued(values: AsyncIterable<unknown> | Iterable<unknown>): AsyncIterable<unknown> {
    try {
      yield* values;
    } catch (error) {
      await this.rescue(error);
    }
  }

  /** The failure stands, unless a filter means to throw another or sets the message's status itself. */
  private async rescue(error: unknown): Promise<undefined> {
    const filter = this.enhancers.filters.find((one) => catches(one, error));
    const { messages } = this;
    const before = messages.map(({ decisions }) => decisions);
    try {
      await lastOf(filter?.catch(error, this.context));
    } catch (replacement) {
      if (isSlip(replacement, error)) warnOfSlip(filter!, replacement, messages[0]!);
      else if (replacement !== error) throw this.failure(replacement);
    }
    if (!messages.every(({ decisions }, index) => decisions > before[index]!)) throw this.failure(error);
    for (const message of messages) message.error ??= error;
  }

  /** An interceptor or a filter can reword a refusal, but that does not make it worth a retry. */
  private failure(error: unknown): unknown {
    const { refusal } = this;
    if (!refusal || error instanceof PermanentError) return error;
    if (error === refusal.thrown) return refusal.permanent;
    return new PermanentError(describeThrown(error).message, { code: refusal.permanent.code, cause: error });
  }
}

function lastOf(result: unknown): unknown {
  return Promise.resolve(result).then((value) =>
    isObservable(value) ? lastValueFrom(value, { defaultValue: undefined }) : value,
  );
}

function catches(filter: ExceptionFilter, error: unknown): boolean {
  const types = (Reflect.getMetadata(FILTER_CATCH_EXCEPTIONS, filter.constructor) ?? []) as Type[];
  return types.length === 0 || types.some((type) => error instanceof type);
}

const LANGUAGE_ERRORS = ['TypeError', 'ReferenceError', 'RangeError', 'SyntaxError'];

/** Whether a filter has tripped over its own code, as one does that takes the message for an HTTP response. */
function isSlip(thrown: unknown, caught: unknown): boolean {
  return LANGUAGE_ERRORS.includes(describeThrown(thrown).name) && !chainOf(thrown).includes(caught);
}

function warnOfSlip(filter: ExceptionFilter, thrown: unknown, { context }: Message): void {
  const { name } = filter.constructor;
  context.logger.warnOnce(
    `filter ${name}`,
    `The exception filter ${name} broke on a message, so the handler's own error stands: ${sentence(loggableReason(thrown))} ` +
      "If it is written for HTTP, have it return when host.getType() is 'amqp', or leave it out of globalEnhancers.",
  );
}

function isDeliberate(thrown: unknown): boolean {
  return thrown instanceof HttpException ? thrown.getStatus() < 500 : rpcErrorOf(thrown) !== undefined;
}

function denial(guard: string, cause?: unknown): PermanentError {
  const why = cause === undefined ? '.' : `: ${describeThrown(cause).message}`;
  return new PermanentError(`The guard ${guard} denied the message${why}`, { code: 'FORBIDDEN', cause });
}

/** `ValidationPipe` keeps its findings in the response of its exception. */
function invalid(cause: unknown): ValidationError {
  const response =
    cause instanceof HttpException ? (cause.getResponse() as { message?: unknown }) : undefined;
  const findings = Array.isArray(response?.message) ? (response.message as unknown[]) : [cause];
  return new ValidationError(
    findings.map((finding) => ({ message: describeThrown(finding).message, path: '' })),
    { cause },
  );
}
