import { existsSync, readFileSync, realpathSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { COMMON_OPTIONS, OPTIONS, type OptionName } from './arguments.js';
import type { Command } from './command.js';
import { table } from './present.js';
import { PROGRAM } from './command-context.js';

export function usageOf({ name, operands }: Command): string {
  return [name, ...operands].join(' ');
}

export function overview(commands: readonly Command[]): string[] {
  return [
    `Usage: ${PROGRAM} <command> [options]`,
    '',
    'Looks into the queues of a RabbitMQ broker, and replays what is parked in their error queues.',
    ...section(
      'Commands',
      table(
        commands.map((command) => [usageOf(command), command.summary]),
        Infinity,
      ),
    ),
    ...section('Options', optionLines([...COMMON_OPTIONS, 'version'])),
    ...section(
      'Examples',
      commands.map(({ examples }) => `${PROGRAM} ${examples[0]}`),
    ),
    ...section('Exit codes', [
      '0 done, 1 failed, declined or in danger, 2 wrong usage, 130 or 143 stopped by a signal',
    ]),
  ];
}

export function helpOf(command: Command): string[] {
  return [
    `Usage: ${PROGRAM} ${usageOf(command)} [options]`,
    '',
    `${command.summary}.`,
    ...section('Options', optionLines([...command.options, ...COMMON_OPTIONS])),
    ...section(
      'Examples',
      command.examples.map((example) => `${PROGRAM} ${example}`),
    ),
  ];
}

/** Found from the script's path, because this file is also built as CommonJS, which has no `import.meta`. */
export function version(): string {
  for (
    let folder = dirname(realpathSync(process.argv[1]!));
    folder !== dirname(folder);
    folder = dirname(folder)
  ) {
    const file = join(folder, 'package.json');
    const manifest = existsSync(file)
      ? (JSON.parse(readFileSync(file, 'utf8')) as Record<string, string>)
      : {};
    if (manifest.name === PROGRAM) return manifest.version!;
  }
  throw new Error(`Cannot find the package.json of ${PROGRAM}.`);
}

function section(title: string, lines: readonly string[]): string[] {
  return ['', `${title}:`, ...lines.map((line) => `  ${line}`)];
}

function optionLines(names: readonly OptionName[]): string[] {
  const rows = names.map((name) => {
    const option = OPTIONS[name];
    const short = 'short' in option ? `-${option.short},` : '   ';
    return [`${short} --${name}${'value' in option ? ` ${option.value}` : ''}`, option.help];
  });
  return table(rows, Infinity);
}
