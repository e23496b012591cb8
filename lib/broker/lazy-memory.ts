import type { MemoryBroker } from '../memory/memory-broker.js';
import type { Target } from '../pool/dialer.js';
import type { Topology } from '../topology/topology.js';
import { MemoryRelease } from './memory-release.js';

export const isMemory = (target: unknown): target is `memory:${string}` =>
  typeof target === 'string' && /^memory:/i.test(target);

/** How one broker of an app reaches `memory://`. */
export interface MemoryAccess {
  /** Says ahead that this broker will dial `url`, so that its needs count even if another broker dials first. */
  expect(url: string): void;
  target(url: string): Promise<Target>;
}

/** The broker behind `memory://`. It is loaded when it is first dialled. */
export class LazyMemory {
  private readonly release = new MemoryRelease();
  private broker: Promise<MemoryBroker> | undefined;

  forBroker(topology: () => Topology): MemoryAccess {
    const expect = (url: string): void => {
      this.release.addUrl(url);
      this.release.addTopology(topology);
    };
    return {
      expect,
      target: async (url) => {
        expect(url);
        this.broker ??= load(this.release.version);
        return { host: 'in-memory', transport: (await this.broker).transport };
      },
    };
  }

  async close(): Promise<void> {
    await (await this.broker)?.close();
  }
}

async function load(version: MemoryRelease['version']): Promise<MemoryBroker> {
  const { MemoryBroker } = await import('../memory/memory-broker.js');
  return new MemoryBroker({ version });
}
