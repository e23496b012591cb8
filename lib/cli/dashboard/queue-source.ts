import { healthOf } from '../../broker/health.js';
import { graphOf, type Service } from '../../dashboard/graph.js';
import { announcedQueues, type Source, type WatchedQueue } from '../../dashboard/source.js';
import { DEFAULT_DELAYS } from '../../pipeline/retry-policy.js';
import { retryQueueName } from '../../pipeline/stored-format.js';
import { PROGRAM, type CommandContext } from '../command-context.js';
import { partitionOwnerOf, roleOf } from '../management/queues.js';

export interface QueueChoice {
  names: readonly string[];
  /** Whether to add every queue that an instance announces. */
  addsAnnounced: boolean;
  /** The names of all queues on the broker, if the management API has listed them. */
  listed: readonly string[];
}

/** Watches queues by their names on the broker. A queue that nobody announces is assumed to have the default waits. */
export function queueSource(context: CommandContext, { names, addsAnnounced, listed }: QueueChoice): Source {
  const { fleet, pool } = context.runtime;
  const services = (): Service[] => {
    const apps = fleet.others.filter(({ appName }) => appName !== PROGRAM);
    return fleet.sketches
      .of(apps)
      .flatMap((sketch, index) => (sketch ? { name: apps[index]!.appName, sketch } : []));
  };
  const announced = announcedQueues([]);
  const listedRetries = listed.filter((name) => roleOf(name).role === 'retry');
  const listedPartitions = listed.filter((name) => partitionOwnerOf(name));

  function queues(): WatchedQueue[] {
    // A queue whose last consumer has crashed is the one that the page must not forget.
    for (const [name, queue] of announcedQueues(fleet.others)) announced.set(name, queue);
    const handlers = services().flatMap(({ sketch }) => sketch.handlers);
    return [...new Set([...names, ...(addsAnnounced ? announced.keys() : [])])].map((name) => {
      const known = announced.get(name);
      const usual = known?.retryQueues ?? DEFAULT_DELAYS.map((delay) => retryQueueName(name, delay));
      return {
        id: name,
        name,
        handlers: [...new Set(handlers.filter(({ queue }) => queue === name).map((handler) => handler.name))],
        retryQueues: [...new Set([...usual, ...listedRetries.filter((one) => roleOf(one).owner === name)])],
        partitions: known?.partitions ?? listedPartitions.filter((one) => partitionOwnerOf(one) === name),
        exists: known?.exists ?? true,
      };
    });
  }

  return {
    access: context.queueAccess,
    fleet,
    log: context.log,
    outbox: undefined,
    queues,
    summary() {
      const { status, connections } = healthOf(pool, [], undefined);
      return { title: 'Queues', healthy: status === 'up', connections, graph: graphOf(services()) };
    },
  };
}
