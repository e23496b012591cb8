// What the server and the page say to each other. Every text is ready to be shown: printable, and cut to a limit.

/** Changes have this type, which no parser of the app claims, and which no form can send. */
export const CHANGE_TYPE = 'application/x-amqp-dashboard';

/** A first look stops after this many messages. */
export const FIRST_LOOK = 10_000;
/** A snapshot counts at most this many messages, so a change never names more. */
export const MOST_COUNTED = 250_000;
/** A read names at most this many fingerprints, so that its address stays short. */
export const MOST_NAMED = 200;

/** Messages a second, oldest first. */
export interface Rates {
  /** The milliseconds between two values. */
  step: number;
  handled: number[];
  failed: number[];
  /** Handled, parked or rejected: those that have left the queue and do not come back. */
  finished: number[];
}

/** What the broker holds, for all instances. `null` is a count that it has not given. */
export interface Depths {
  ready: number | null;
  waiting: number | null;
  parked: number | null;
  consumers: number | null;
  problem?: string;
}

/** What one instance does with one queue. */
export interface InstanceRow {
  id: string;
  name: string;
  app: string;
  /** Whether it is the instance that has answered. */
  self: boolean;
  state: string;
  reason?: string;
  /** Absent for a route without `partitions`. */
  partitions?: number[];
  /** Messages a second. */
  handled: number;
  failed: number;
  running: number;
  prefetched: number;
  /** Waiting for a retry in place. */
  inPlace: number;
  /** Skipped by the inbox or `deduplicate()`, since the instance started. */
  duplicates: number;
  /** Not run because their `expiration` had passed, since the instance started. */
  expired: number;
  /** What keeps more messages from starting now. */
  limit?: 'concurrency' | 'rate' | 'key' | 'breaker';
}

/** What the instances that the page knows of do with one queue. */
export interface Flow {
  rates: Rates;
  /** The mean milliseconds of a recent handler call. */
  callTime: number | null;
  instances: InstanceRow[];
}

export interface QueueRow extends Depths {
  /** The id by which requests name the queue. */
  id: string;
  name: string;
  handlers: string[];
  flow?: Flow;
  /** The row of the instance that has answered. */
  local?: InstanceRow;
}

export interface ConnectionRow {
  name: string;
  state: string;
  reason?: string;
}

export interface GraphNode {
  kind: 'publisher' | 'exchange' | 'queue' | 'handler';
  name: string;
  note?: string;
}

/** `from` and `to` are indexes of nodes. */
export interface Graph {
  nodes: GraphNode[];
  edges: { from: number; to: number; label: string }[];
}

export interface OutboxSummary {
  state: string;
  reason?: string;
  rows: number;
  refused: number;
  /** In milliseconds. */
  oldestAge: number;
}

/** A row of the outbox that the broker has refused. */
export interface StuckRow {
  id: number;
  route: string;
  destination: string;
  messageId?: string;
  createdAt: string;
  attempts: number;
  error: string;
}

export interface Overview {
  title: string;
  /** Absent where the page is served from outside the app. */
  instance?: string;
  healthy: boolean;
  mayChange: boolean;
  mayEdit: boolean;
  /** Whether flows and pauses are those of all instances that announce, and not of this instance alone. */
  announced: boolean;
  /** The messages in the delay queues of the virtual host. */
  delayed: number | null;
  connections: ConnectionRow[];
  queues: QueueRow[];
  graph?: Graph;
  outbox?: OutboxSummary;
}

export type Field = [name: string, value: string];

export interface ParkedMessage {
  /** Two messages have the same fingerprint only if nothing tells them apart. */
  fingerprint: string;
  cause: number;
  isRedacted: boolean;
  id?: string;
  routingKey: string;
  parkedAt?: string;
  attempts: number;
  traceId?: string;
  error: string;
  stack?: string;
  body: { text: string; isJson: boolean; bytes: number; isCut: boolean; problem?: string };
  properties: Field[];
  headers: Field[];
}

export interface CauseRow {
  /** A cause can take in others while a snapshot is read, and then has their ids too. */
  ids: [number, ...number[]];
  count: number;
  name: string;
  message: string;
  first: string | null;
  last: string | null;
}

/** A message must fit all that are given. Times are in ISO 8601. */
export type Search = Partial<Record<'id' | 'key' | 'text' | 'since' | 'until', string>>;

/** What a snapshot has met since its last part. */
export interface SnapshotPart {
  takenAt: string;
  total: number;
  /** How many more the queue has, which the broker holds back after an earlier look. */
  heldBack: number;
  read: number;
  done: boolean;
  /** All causes that have been found so far. */
  causes: CauseRow[];
  /** Every message that fits the search. */
  counted: [cause: number, fingerprint: string][];
  /** The counted messages that are shown in full. */
  listed: ParkedMessage[];
}

export type RemovalKind = 'replay' | 'delete';

export interface RemovalRequest {
  queue: string;
  /** An id that the page chooses, and with which the page can cancel the change. */
  job: string;
  fingerprints: string[];
  /** For the replay of one message: its new body. */
  body?: string;
}

export interface RemovalProgress {
  removed: number;
  /** Only the last line of the answer has this field. */
  end?: {
    cancelled: boolean;
    problem?: string;
    notFound: number;
    /** The first few messages that were not found. */
    examples: string[];
  };
}

/** A download is lines of `export`, and then this line. */
export interface DownloadEnd {
  downloaded: number;
}

/** The answer to a request that is refused, or the last line of an answer that fails on the way. */
export interface Failure {
  failure: string;
}
