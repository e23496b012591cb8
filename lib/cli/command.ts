import type { OptionName, Values } from './arguments.js';
import type { CommandContext } from './command-context.js';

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
  /** A command checks its arguments before it asks `context` for a connection. */
  run(operands: [string, ...string[]], values: Values, context: CommandContext): Promise<void>;
}
