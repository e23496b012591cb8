import { clearInterval, setInterval } from 'node:timers';
import type { AnnouncedQueue, Figures, Presence } from '../instances/announcement.js';
import type { Fleet } from '../instances/fleet.js';
import type { Flow, InstanceRow, Rates } from './api.js';
import { shown } from './shown.js';

const STEP = 2000;
const LENGTH = 60;
/** The handler's time is the mean of about this many steps. */
const CALL_TIME_STEPS = 5;

/** What one instance has done each second, between its last two reports. */
type Pace = Record<'handled' | 'retried' | 'abandoned' | 'calls' | 'busy', number>;

const IDLE: Pace = { handled: 0, retried: 0, abandoned: 0, calls: 0, busy: 0 };

interface Series {
  /** The sums over all instances, oldest first. */
  steps: Pace[];
  instances: Map<string, { figures: Figures; pace: Pace }>;
}

interface Report {
  presence: Presence;
  announced: AnnouncedQueue;
}

/** Samples what the instances announce, so that a page has a chart from the start and a message costs next to nothing. */
export class Flows {
  private series = new Map<string, Series>();
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly fleet: Fleet,
    /** The names of the queues that are worth a history. */
    private readonly watched: () => readonly string[],
  ) {}

  start(): void {
    this.timer ??= setInterval(() => this.sample(), STEP).unref();
  }

  stop(): void {
    clearInterval(this.timer);
  }

  /** By the name of each queue that some instance consumes. */
  read(): Map<string, Flow> {
    return new Map(Array.from(this.reports(), ([queue, reports]) => [queue, this.flowOf(queue, reports)]));
  }

  private reports(): Map<string, Report[]> {
    const watched = new Set(this.watched());
    const byQueue = new Map<string, Report[]>();
    for (const presence of this.fleet.presences) {
      for (const announced of presence.queues.filter(({ queue }) => watched.has(queue)))
        byQueue.set(announced.queue, [...(byQueue.get(announced.queue) ?? []), { presence, announced }]);
    }
    return byQueue;
  }

  private sample(): void {
    const earlier = this.series;
    this.series = new Map();
    for (const [queue, reports] of this.reports()) {
      const { steps, instances: known } = earlier.get(queue) ?? emptySeries();
      const instances: Series['instances'] = new Map();
      for (const { presence, announced } of reports) {
        const { figures } = announced;
        if (!figures) continue;
        const last = known.get(presence.id);
        // All that an instance has done before this one first heard of it belongs to no step.
        const first = presence.id === this.fleet.id ? paceBetween(startOf(figures), figures) : IDLE;
        const pace = last ? (paceBetween(last.figures, figures) ?? last.pace) : (first ?? IDLE);
        instances.set(presence.id, { figures, pace });
      }
      const sum = sumOf(Array.from(instances.values(), ({ pace }) => pace));
      this.series.set(queue, { steps: [...steps.slice(1), sum], instances });
    }
  }

  private flowOf(queue: string, reports: readonly Report[]): Flow {
    const { steps, instances } = this.series.get(queue) ?? emptySeries();
    const { calls, busy } = sumOf(steps.slice(-CALL_TIME_STEPS));
    const rows = reports.map((report) => this.rowOf(report, instances.get(report.presence.id)?.pace ?? IDLE));
    return {
      rates: ratesOf(steps),
      callTime: calls > 0 ? busy / calls : null,
      instances: rows.sort((a, b) => a.name.localeCompare(b.name) || a.id.localeCompare(b.id)),
    };
  }

  private rowOf({ presence, announced }: Report, pace: Pace): InstanceRow {
    const { state, reason, partitions, figures } = announced;
    const { running = 0, prefetched = 0, inPlace = 0, duplicates = 0, expired = 0, limit } = figures ?? {};
    return {
      id: presence.id,
      name: nameOf(presence),
      app: shown(presence.appName),
      self: presence.id === this.fleet.id,
      state,
      reason: reason && shown(reason),
      partitions,
      handled: rounded(pace.handled),
      failed: rounded(pace.retried + pace.abandoned),
      ...{ running, prefetched, inPlace, duplicates, expired, limit },
    };
  }
}

export function nameOf({ host, pid }: Pick<Presence, 'host' | 'pid'>): string {
  return `${shown(host)}, process ${pid}`;
}

function emptySeries(): Series {
  return { steps: Array<Pace>(LENGTH).fill(IDLE), instances: new Map() };
}

/** A subscription of this process has begun since the last sample. */
function startOf(figures: Figures): Figures {
  return { ...figures, at: figures.at - STEP, acked: 0, retried: 0, abandoned: 0, calls: 0, busy: 0 };
}

/** Undefined if no new report has come. A count that has fallen is that of a new subscription. */
function paceBetween(from: Figures, to: Figures): Pace | undefined {
  const seconds = (to.at - from.at) / 1000;
  if (seconds <= 0) return undefined;
  const pace = (name: keyof Omit<Figures, 'limit'>): number => Math.max(0, to[name] - from[name]) / seconds;
  return {
    handled: pace('acked'),
    retried: pace('retried'),
    abandoned: pace('abandoned'),
    calls: pace('calls'),
    busy: pace('busy'),
  };
}

function sumOf(paces: readonly Pace[]): Pace {
  const sum = { ...IDLE };
  for (const pace of paces) for (const name of Object.keys(sum) as (keyof Pace)[]) sum[name] += pace[name];
  return sum;
}

function ratesOf(steps: readonly Pace[]): Rates {
  return {
    step: STEP,
    handled: steps.map(({ handled }) => rounded(handled)),
    failed: steps.map(({ retried, abandoned }) => rounded(retried + abandoned)),
    finished: steps.map(({ handled, abandoned }) => rounded(handled + abandoned)),
  };
}

const rounded = (rate: number): number => Math.round(rate * 10) / 10;
