import { constants } from 'node:os';
import { suggest } from '../common/suggest.js';
import { quote } from '../common/text.js';
import { reasonOf } from '../common/thrown.js';
import { COMMON_OPTIONS, parseArguments, UsageError, type OptionName, type Values } from './arguments.js';
import type { Command } from './command.js';
import { dashboard } from './commands/dashboard.js';
import { doctor } from './commands/doctor.js';
import { errorsDelete, errorsReplay, errorsShow, errorsSummary } from './commands/errors.js';
import { exportQueue } from './commands/export.js';
import { importQueue } from './commands/import.js';
import { instances, pause, resume } from './commands/instances.js';
import { peek } from './commands/peek.js';
import { publish } from './commands/publish.js';
import { purge } from './commands/purge.js';
import { queues } from './commands/queues.js';
import { sql } from './commands/sql.js';
import { tail } from './commands/tail.js';
import { helpOf, overview, usageOf, version } from './help.js';
import { PROGRAM, CommandContext } from './command-context.js';
import type { Terminal } from './terminal.js';

const COMMANDS = [
  queues,
  peek,
  publish,
  tail,
  purge,
  exportQueue,
  importQueue,
  errorsSummary,
  errorsShow,
  errorsReplay,
  errorsDelete,
  instances,
  pause,
  resume,
  dashboard,
  doctor,
  sql,
];

/** Runs one command line, and resolves with its exit code. */
export async function run(args: string[], env: NodeJS.ProcessEnv, terminal: Terminal): Promise<number> {
  let command: Command | undefined;
  let context: CommandContext | undefined;
  try {
    const { values, positionals } = parseArguments(args);
    const words = positionals[0] === 'help' ? positionals.slice(1) : positionals;
    const wantsHelp = values.help || words !== positionals;
    command = words.length > 0 ? commandFor(words) : undefined;
    if (values.version) await terminal.print([version()]);
    else if (wantsHelp) await terminal.print(command ? helpOf(command) : overview(COMMANDS));
    else if (!command)
      throw new UsageError(`Name a command: ${COMMANDS.map(({ name }) => name).join(', ')}.`);
    else {
      const operands = words.slice(command.name.split(' ').length);
      checkUsage(command, operands, values);
      context = new CommandContext(values, env, terminal);
      await command.run(operands as [string, ...string[]], values, context);
    }
    return 0;
  } catch (error) {
    return explain(error, command, terminal);
  } finally {
    await context?.close();
  }
}

function commandFor(words: readonly string[]): Command {
  const command = COMMANDS.findLast(({ name }) =>
    name.split(' ').every((word, index) => word === words[index]),
  );
  if (command) return command;
  refuseUrl(words[0]!);
  const names = COMMANDS.map(({ name }) => name);
  throw new UsageError(`There is no command ${quote(words[0]!)}. ${suggest(words[0]!, names)}`);
}

function checkUsage(command: Command, operands: readonly string[], values: Values): void {
  const allowed = [...COMMON_OPTIONS, ...command.options];
  const foreign = Object.keys(values).find((name) => !allowed.includes(name as OptionName));
  if (foreign) throw new UsageError(`${command.name} does not take --${foreign}.`);
  operands.filter((_, index) => command.operands[index] !== '[body]').forEach(refuseUrl);
  const most = command.operands.at(-1)?.includes('...') ? Infinity : command.operands.length;
  const least = command.operands.filter((operand) => operand.startsWith('<')).length;
  if (operands.length < least || operands.length > most)
    throw new UsageError(`The form is: ${PROGRAM} ${usageOf(command)} [options]`);
}

/** A URL that was taken for a name would be quoted in errors and sent to another broker, with its password. */
function refuseUrl(word: string): void {
  if (/^amqps?:/i.test(word)) throw new UsageError("Give the broker's URL with --url, or in AMQP_URL.");
}

function explain(error: unknown, command: Command | undefined, terminal: Terminal): number {
  const { interruption, outputError, signal } = terminal;
  const stopped = signal.aborted && error === signal.reason;
  if (stopped && outputError?.code === 'EPIPE') return 0;
  if (error instanceof UsageError) {
    terminal.note(`${error.message}\nSee: ${[PROGRAM, command?.name, '--help'].filter(Boolean).join(' ')}`);
    return 2;
  }
  if (!(stopped && interruption))
    terminal.note(reasonOf(error).replace('set spendDeliveries: true', 'add --spend-deliveries'));
  return interruption ? 128 + constants.signals[interruption] : 1;
}
