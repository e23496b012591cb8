import type { OptionName, Values } from './arguments.js';
import type { CliSession } from './session.js';

export interface Command {
  /** One or two words. */
  name: string;
  /** Such as `<queue>`, `[body]` and `[key...]`. */
  operands: readonly string[];
  summary: string;
  /** Besides those that every command takes. */
  options: readonly OptionName[];
  /** Without the program's name. */
  examples: readonly string[];
  /** It checks its arguments before it asks `session` for a connection. */
  run(operands: [string, ...string[]], values: Values, session: CliSession): Promise<void>;
}
