import type { OptionName, Values } from './arguments.js';
import type { CliSession } from './session.js';

export interface Command {
  /** The command's name, which has one or two words. */
  name: string;
  /** Such as `<queue>`, `[body]` and `[key...]`. */
  operands: readonly string[];
  summary: string;
  /** The command's own options, besides the options that every command takes. */
  options: readonly OptionName[];
  /** Example command lines, without the program's name. */
  examples: readonly string[];
  /** A command checks its arguments before it asks `session` for a connection. */
  run(operands: [string, ...string[]], values: Values, session: CliSession): Promise<void>;
}
