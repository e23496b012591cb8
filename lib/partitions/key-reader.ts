import type { Delivery as Received } from '../client/delivery.js';
import { KeyedMutex } from '../common/keyed-mutex.js';
import { Log } from '../common/log.js';
import { isPromiseLike } from '../common/thrown.js';
import { sleep } from '../common/waiting.js';
import type { PipelineFactory } from '../config/pipeline-factory.js';
import type { ConsumedQueue } from '../consuming/consumer/consumed-queue.js';
import { HandlerRouter } from '../consuming/delivery/handler-router.js';
import type { IncomingPipeline } from '../consuming/delivery/incoming-pipeline.js';
import { comparableKey } from '../consuming/flow/key-order.js';
import { consumerTimeoutOf, type HandlerPlan } from '../consuming/plan.js';
import { resolveEnvelope } from '../pipeline/envelopes.js';
import { FailureLog } from '../pipeline/failure-log.js';
import { loggableReason } from '../pipeline/loggable-error.js';
import type { Message } from '../pipeline/message.js';
import { compose, type Layer } from '../pipeline/plug.js';
import { decode } from '../pipeline/plugs/decode.js';
import { parse } from '../pipeline/plugs/parse.js';
import { isRetryable } from '../pipeline/plugs/retry.js';
import { validate } from '../pipeline/plugs/validate.js';
import { receivedMessage } from '../pipeline/received-message.js';
import { delayAfter } from '../pipeline/retry-policy.js';
import { PermanentError } from '../protocol/errors.js';

export interface FoundKey {
  key?: string | undefined;
  /** Why the key could not be found. The message is parked without running. */
  refusal?: string | undefined;
  /** The plugs have turned the message away before its key was read. */
  turnedAway?: boolean;
}

/** What one run of the plugs has found. */
class Reading implements FoundKey {
  key: string | undefined;
  refusal: string | undefined;
  turnedAway = true;
}

/**
 * Finds a message's key as its handler's pipeline will: with the plugs that come before `orderBy`, and no others.
 * A message that they turn away has no key. It meets the same plugs in its partition, and is parked from there.
 * After any other failure the plugs run again as the route's `retry` says, while all later messages wait.
 */
export class KeyReader {
  private readonly router: HandlerRouter;

  constructor(
    private readonly source: ConsumedQueue,
    private readonly pipelines: PipelineFactory,
  ) {
    const { plan, bindings } = source;
    const decoding = new KeyedMutex();
    const compiled = plan.handlers.map((handler) => this.compile(handler, decoding));
    this.router = new HandlerRouter(plan, compiled, bindings, new Log(false));
  }

  /** It returns a promise only if a plug is asynchronous or fails, and never throws or rejects. */
  keyOf(
    received: Received,
    login: string,
    signal: AbortSignal,
    attempt = 1,
    waited = 0,
  ): FoundKey | Promise<FoundKey> {
    const { name, plan, arguments: args } = this.source;
    const reading = new Reading();
    let message: Message | undefined;
    const run = ({ pipeline, step }: Awaited<ReturnType<HandlerRouter['choose']>>): void | Promise<void> => {
      message = receivedMessage(received, name, pipeline.route, pipeline.context, login);
      message.setOwner(reading);
      return step(message);
    };
    const conclude = (
      error: unknown = message && reasonToRunAgain(message),
    ): ReturnType<KeyReader['keyOf']> => {
      if (!message || error === undefined || !reading.turnedAway || error instanceof PermanentError)
        return reading;
      const wait = delayAfter(attempt, message.retryPolicy);
      // A consumer timeout would give the message back, and its attempts would start again.
      const hasTime = waited + wait <= consumerTimeoutOf(plan, args) / 2;
      if (attempt < message.retryPolicy.attempts && hasTime && !signal.aborted && isRetryable(message, error))
        return sleep(wait, signal).then(() =>
          this.keyOf(received, login, signal, attempt + 1, waited + wait),
        );
      const why = `Its key is unknown, since a plug or schema before orderBy has failed ${attempt} time(s).`;
      return { refusal: `${why} ${loggableReason(error)}` };
    };
    try {
      const choice = this.router.choose(received, name);
      const running = isPromiseLike(choice) ? choice.then(run) : run(choice);
      return running ? running.then(() => conclude(), conclude) : conclude();
    } catch (error) {
      return conclude(error);
    }
  }

  private compile({ handler, options, retry }: HandlerPlan, decoding: KeyedMutex): IncomingPipeline {
    const { plugs } = this.pipelines;
    const { schema, contentType, orderBy, basePipeline = [decode(), parse(), validate()] } = options;
    const global = plugs.global('incoming');
    const silent = new Log(false);
    const context = this.pipelines.context({
      retry,
      schema,
      contentType,
      decoding,
      envelope: resolveEnvelope(this.source.plan.options.envelope),
      parsesFirst: !options.basePipeline && global.length === 0,
      // The handler's own run says all that there is to say.
      logger: silent,
      failures: new FailureLog(silent),
    });
    const readKey: Layer = () => (message) => {
      const reading = message.ownerOf(Reading)!;
      reading.turnedAway = false;
      try {
        const key = comparableKey(orderBy?.(message));
        reading.key = key === undefined ? undefined : String(key as string);
      } catch (error) {
        // All other keys would wait for this message's retries, in the router or in its partition.
        reading.refusal = `Its key is unknown, since orderBy has thrown. ${loggableReason(error)}`;
      }
    };
    const layers = orderBy
      ? [...global, ...plugs.around(basePipeline, [readKey], 'last', handler.label)]
      : [readKey];
    const step = compose(layers, () => undefined, context);
    return {
      route: handler.route,
      label: handler.label,
      context,
      step,
      replier: undefined,
      keepsFailedRequests: false,
    };
  }
}

function reasonToRunAgain({ status, error }: Message): unknown {
  if (status !== 'retry' && status !== 'requeue') return undefined;
  return error ?? `A plug has called ${status}().`;
}
