import { quote } from '../../common/text.js';
import type { Command } from '../command.js';
import { checkAlarms, checkReplication } from '../doctor/cluster-checks.js';
import type { Finding } from '../doctor/finding.js';
import { checkPolicies } from '../doctor/policy-checks.js';
import { checkWaitingQueues } from '../doctor/waiting-checks.js';
import { listPolicies } from '../management/policies.js';
import { listQueues } from '../management/queues.js';

const LEVELS = ['danger', 'warning', 'unchecked'];
/** Queues in danger are all named. Of any others, this many. */
const MOST_NAMES = 20;

export const doctor: Command = {
  name: 'doctor',
  operands: [],
  summary: 'Find policies that can lose retried, parked or delayed messages',
  options: ['management'],
  examples: [
    'doctor --management http://localhost:15672',
    'doctor --management https://rabbit.example --json',
  ],

  async run(_, values, context) {
    const api = context.management();
    const queues = await listQueues(api);
    const policies = await listPolicies(api);
    const findings = [
      ...checkPolicies(queues, policies, api.vhost),
      ...checkWaitingQueues(queues),
      ...(await checkReplication(api, queues, policies)),
      ...(await checkAlarms(api)),
    ].sort((a, b) => LEVELS.indexOf(a.level) - LEVELS.indexOf(b.level));
    for (const finding of findings) await context.report(finding, linesOf(finding));

    const dangers = findings.filter(({ level }) => level === 'danger').length;
    const subject =
      dangers > 1 ? `${dangers} policies endanger` : `${dangers === 1 ? '1' : 'No'} policy endangers`;
    const verdict = `${subject} the retry, error and delay queues of the virtual host ${quote(api.vhost)}.`;
    if (dangers > 0) throw new Error(verdict);
    if (!values.json) await context.terminal.print([verdict]);
  },
};

function linesOf({
  level,
  message,
  effects = [],
  queues = [],
  futureQueues = [],
  command,
}: Finding): string[] {
  return [
    `${level.toUpperCase()}: ${message}`,
    ...effects.map((effect) => `  ${effect}.`),
    ...section('Queues:', level === 'danger' ? queues : abridged(queues)),
    ...section('Queues that are declared on first need:', abridged(futureQueues)),
    ...section('To shield them:', command ? [command] : []),
    '',
  ];
}

function section(title: string, lines: readonly string[]): string[] {
  return lines.length > 0 ? [`  ${title}`, ...lines.map((line) => `    ${line}`)] : [];
}

function abridged(names: readonly string[]): readonly string[] {
  const more = names.length - MOST_NAMES;
  return more > 0 ? [...names.slice(0, MOST_NAMES), `and ${more} more, which --json lists`] : names;
}
