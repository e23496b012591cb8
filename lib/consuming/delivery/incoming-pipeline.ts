import type { Message } from '../../pipeline/message.js';
import type { Layer, Step } from '../../pipeline/plug.js';
import type { RouteContext } from '../../pipeline/route-context.js';

/** Sends the replies of one route. */
export interface Replier {
  /** Replies with what a handler returned. */
  answer(request: Message, result: unknown): void | Promise<void>;
  /** Tells the caller that no result will come, and resolves with whether that worked. */
  refuse(request: Message, error: unknown): Promise<boolean>;
}

/** What the inbox needs to know about a route. */
export interface InboxRoute {
  queue: string;
  /** Tells the handler from the others of its queue, and stays the same when its class or method is renamed. */
  handler: string;
  key: ((message: Message) => unknown) | undefined;
  timeout: number | undefined;
  hasStopped: () => boolean;
}

/** The inbox of a broker that has a database. */
export interface InboxEntrance {
  layersFor(route: InboxRoute): InboxLayers;
}

/** What a route with `inbox` adds to its pipeline. */
export interface InboxLayers {
  /** For each message, once its body has been read. */
  identify: Layer;
  /** Around a handler call. It applies `timeLimit` itself, so that no commit is cut short. */
  transact(timeLimit: Layer): Layer;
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
