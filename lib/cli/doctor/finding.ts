/** One thing that `doctor` reports. It is also the line that `--json` prints. */
export interface Finding {
  /** `danger`: messages can be lost or released early. `unchecked`: the user may not see enough to tell. */
  level: 'danger' | 'warning' | 'unchecked';
  message: string;
  policy?: string;
  /** What each harmful key of the policy does. */
  effects?: string[];
  queues?: string[];
  /** Those that do not exist now, and are declared on first need. */
  futureQueues?: string[];
  /** For a POSIX shell. */
  command?: string;
}
