import { quote } from '../common/text.js';
import type { MemoryBrokerOptions } from '../memory/options.js';
import { ConfigError } from '../protocol/errors.js';
import { supportsQueues } from '../rabbitmq/queue-options.js';
import type { Topology } from '../topology/topology.js';

type Version = NonNullable<MemoryBrokerOptions['version']>;

/** Oldest first. */
const VERSIONS: readonly Version[] = ['3.10', '4.0', '4.3'];

/** Chooses the release that an in-memory broker acts as, for all the brokers of an app that are to use it. */
export class MemoryRelease {
  private asked: Version | undefined;
  /** Feature modules add to a topology until the app starts, so each is read late. */
  private readonly topologies = new Set<() => Topology>();

  /** The release that a URL has asked for, or else the oldest that can run every topology. */
  get version(): Version {
    const queues = [...this.topologies].flatMap((read) => read().queues);
    const fits = (version: Version): boolean => supportsQueues(version, queues);
    return this.asked ?? VERSIONS.find(fits) ?? VERSIONS.at(-1)!;
  }

  addTopology(read: () => Topology): void {
    this.topologies.add(read);
  }

  /** Reads `?version=` in a `memory://` URL. */
  addUrl(url: string): void {
    const given = new URLSearchParams(/\?([^#]*)/.exec(url)?.[1]).get('version');
    if (given === null) return;
    const version = VERSIONS.find((known) => known === given);
    if (!version)
      throw new ConfigError(
        `memory:// has no version ${quote(given)}. It can act as ${VERSIONS.join(', ')}.`,
      );
    if (this.asked && this.asked !== version) {
      throw new ConfigError(
        `The brokers of one app share one memory://, which cannot act as both ${this.asked} and ${version}.`,
      );
    }
    this.asked = version;
  }
}
