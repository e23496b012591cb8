import type { Message } from '../../pipeline/message.js';
import type { Step } from '../../pipeline/plug.js';
import type { RouteContext } from '../../pipeline/route-context.js';

/** Sends the replies of one route. */
export interface Replier {
  /** Replies with what a handler returned. */
  answer(request: Message, result: unknown): void | Promise<void>;
  /** Tells the caller that no result will come, and resolves with whether that worked. */
  refuse(request: Message, error: unknown): Promise<boolean>;
}

/** An incoming route with its handler, ready for use. */
export interface IncomingPipeline {
  route: string;
  /** Names the handler, such as `Mailer.send`. */
  label: string;
  context: RouteContext;
  step: Step;
  replier: Replier | undefined;
  /** Whether a request that fails is parked even when its caller has been told. */
  keepsFailedRequests: boolean;
}
