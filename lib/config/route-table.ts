import { isDeepStrictEqual } from 'node:util';
import { quote } from '../common/text.js';
import { unknownEncodingIn } from '../serialization/encodings.js';
import { ConfigError } from '../protocol/errors.js';
import type { BrokerOptions, RoutingOptions } from './broker-options.js';
import type { IncomingOptions, OutgoingOptions, Pipeline } from './route-options.js';

/** Definitions by name. A name can have only one, though it may be repeated word for word. */
class Definitions<T> {
  private readonly entries = new Map<string, { value: T; source: string }>();

  constructor(private readonly kind: string) {}

  get names(): string[] {
    return [...this.entries.keys()];
  }

  get(name: string): T | undefined {
    return this.entries.get(name)?.value;
  }

  add(definitions: Readonly<Record<string, T>> = {}, source: string): void {
    for (const [name, value] of Object.entries(definitions)) {
      const other = this.entries.get(name);
      if (other && !isDeepStrictEqual(other.value, value)) {
        throw new ConfigError(
          `The ${this.kind} ${quote(name)} is defined twice, by ${other.source} and by ${source}. Remove one, or rename it.`,
        );
      }
      this.entries.set(name, other ?? { value, source });
    }
  }
}

/** The routes and pipelines that the root module, feature modules and decorators have defined. */
export class RouteTable {
  readonly pipelines = new Definitions<Pipeline>('pipeline');
  readonly incoming = new Definitions<IncomingOptions>('incoming route');
  readonly outgoing = new Definitions<OutgoingOptions>('outgoing route');
  readonly defaults: { incoming: IncomingOptions; outgoing: OutgoingOptions };
  readonly plugs: NonNullable<BrokerOptions['plugs']>;

  constructor({ defaults, plugs = {} }: BrokerOptions) {
    this.plugs = plugs;
    this.defaults = { incoming: defaults?.incoming ?? {}, outgoing: defaults?.outgoing ?? {} };
    this.checkEncoding(this.defaults.outgoing, 'defaults.outgoing');
  }

  add({ pipelines, incoming, outgoing }: RoutingOptions, source: string): void {
    this.pipelines.add(pipelines, source);
    this.incoming.add(incoming, source);
    this.outgoing.add(outgoing, source);
    for (const [name, route] of Object.entries(outgoing ?? {}))
      this.checkEncoding(route, `route ${quote(name)}`);
  }

  /** A base pipeline of the user's may know other encodings. */
  private checkEncoding({ contentEncoding, basePipeline }: OutgoingOptions, where: string): void {
    const unknown = contentEncoding && unknownEncodingIn(contentEncoding);
    if (!unknown || basePipeline || this.defaults.outgoing.basePipeline) return;
    throw new ConfigError(
      `In ${where}, the contentEncoding ${quote(unknown)} is unknown. Use gzip, deflate or br.`,
    );
  }
}
