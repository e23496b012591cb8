import { suggest } from '../common/suggest.js';
import { printable, quote } from '../common/text.js';
import { ignore, reasonOf } from '../common/thrown.js';
import { uncalledFactory } from '../pipeline/guarded.js';
import { layerOf, type InjectablePlug, type Layer, type Plug, type PlugClass } from '../pipeline/plug.js';
import { PLUG_FACTORIES } from '../pipeline/plugs/factories.js';
import { ConfigError } from '../protocol/errors.js';
import type { Pipeline } from './route-options.js';
import type { RouteTable } from './route-table.js';

/** Stands in a base pipeline for the route's own plugs. */
export const PIPE_THROUGH = 'pipeThrough';

export type PlugFactory = (type: PlugClass) => InjectablePlug | Promise<InjectablePlug>;

/** Turns pipeline names, plugs and plug classes into layers. */
export class PlugResolver {
  private readonly classes = new Map<PlugClass, { plug: Plug; created: Promise<unknown> }>();

  constructor(
    private readonly table: RouteTable,
    private readonly create: PlugFactory,
  ) {}

  /** `where` names the owner of the list in an error. `inner` takes the place of the name `pipeThrough`. */
  layers(pipeline: Pipeline = [], where: string, inner?: readonly Layer[], trail: string[] = []): Layer[] {
    return pipeline.flatMap((entry) => {
      if (PLUG_FACTORIES.has(entry)) throw uncalledFactory(entry as Plug);
      if (typeof entry !== 'string') return layerOf(isClass(entry) ? this.classPlug(entry) : entry);
      if (entry === PIPE_THROUGH) {
        if (inner) return inner;
        throw new ConfigError(
          `'${PIPE_THROUGH}' can stand only in a basePipeline itself. Remove it from ${where}.`,
        );
      }
      if (trail.includes(entry)) {
        const circle = printable([...trail, entry].join(' → '));
        throw new ConfigError(`The pipeline ${quote(entry)} includes itself: ${circle}.`);
      }
      const named = this.table.pipelines.get(entry);
      if (named) return this.layers(named, `the pipeline ${quote(entry)}`, undefined, [...trail, entry]);
      throw new ConfigError(
        `There is no pipeline ${quote(entry)}, which ${where} uses. ${suggest(entry, this.table.pipelines.names)} ` +
          `To define it: pipelines: { ${quote(entry)}: [somePlug] }`,
      );
    });
  }

  /** The layers of the option `plugs`, which every route of this direction has. */
  global(direction: 'incoming' | 'outgoing'): Layer[] {
    return this.layers(this.table.plugs[direction], `plugs.${direction}`);
  }

  /** A base pipeline with `inner` where it says `pipeThrough`, or else at the given end. */
  around(base: Pipeline, inner: readonly Layer[], end: 'first' | 'last', where: string): Layer[] {
    const marked = end === 'first' ? [PIPE_THROUGH, ...base] : [...base, PIPE_THROUGH];
    return this.layers(base.includes(PIPE_THROUGH) ? base : marked, where, inner);
  }

  /** Checks every named pipeline, and waits until each class met so far has its instance. */
  async ready(): Promise<void> {
    this.layers(this.table.pipelines.names, 'the configuration');
    this.global('incoming');
    await Promise.all(Array.from(this.classes.values(), ({ created }) => created));
  }

  private classPlug(type: PlugClass): Plug {
    const known = this.classes.get(type);
    if (known) return known.plug;
    let instance: InjectablePlug | undefined;
    const created = this.instantiate(type).then((made) => (instance = made));
    created.catch(ignore);
    const plug: Plug = (message, next) =>
      instance ? instance.call(message, next) : created.then((made) => made.call(message, next));
    Object.defineProperty(plug, 'name', { value: type.name });
    this.classes.set(type, { plug, created });
    return plug;
  }

  private async instantiate(type: PlugClass): Promise<InjectablePlug> {
    try {
      const instance = await this.create(type);
      if (typeof instance.call === 'function') return instance;
      throw new Error('it has no method call(message, next)');
    } catch (cause) {
      throw new ConfigError(`Cannot use ${type.name} as a plug: ${reasonOf(cause)}`, { cause });
    }
  }
}

function isClass(entry: Plug | PlugClass): entry is PlugClass {
  const prototype = entry.prototype as Partial<InjectablePlug> | undefined;
  return typeof prototype?.call === 'function' || /^class\b/.test(Function.prototype.toString.call(entry));
}
