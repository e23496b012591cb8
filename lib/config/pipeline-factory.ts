import type { Layer } from '../pipeline/plug.js';
import { DEFAULT_RETRY } from '../pipeline/retry-policy.js';
import type { RouteContext } from '../pipeline/route-context.js';
import type { PlugResolver } from './plug-resolver.js';

/** What every pipeline of one broker is made from. */
export class PipelineFactory {
  /** For instrumentation, around every pipeline that is compiled later. `batch` goes around a batch's handler. */
  readonly outermost: Record<'incoming' | 'outgoing' | 'batch', Layer[]> = {
    incoming: [],
    outgoing: [],
    batch: [],
  };

  constructor(
    readonly plugs: PlugResolver,
    private readonly shared: Omit<RouteContext, 'retry'>,
  ) {}

  context(route: Partial<RouteContext> = {}): RouteContext {
    return { ...this.shared, retry: DEFAULT_RETRY, ...route };
  }
}
