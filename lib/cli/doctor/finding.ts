/** One thing that `doctor` reports. `--json` prints each finding as one line. */
export interface Finding {
  /** `danger`: messages can be lost or released early. `unchecked`: the user may not see enough to tell. */
  level: 'danger' | 'warning' | 'unchecked';
  message: string;
  policy?: string;
  /** What each harmful key of the policy does. */
  effects?: string[];
  queues?: string[];
  /** Affected queues that do not exist now, and are declared on first need. */
  futureQueues?: string[];
  /** A command that removes the danger, quoted for a POSIX shell. */
  command?: string;
}
