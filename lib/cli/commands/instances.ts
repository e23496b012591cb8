import { printable, quote } from '../../common/text.js';
import type { Instance } from '../../instances/instance.js';
import type { Command } from '../command.js';
import { table } from '../present.js';

const ROUTER_SUFFIX = /\.router$/;

function consumersIn(all: readonly Instance[], queue?: string): Instance[] {
  return all.filter(({ subscriptions }) => subscriptions.some((one) => one.queue === (queue ?? one.queue)));
}

export const instances: Command = {
  name: 'instances',
  operands: [],
  summary: 'List the instances that announce, with their queues and partitions',
  options: ['announce-exchange'],
  examples: ['instances', 'instances --json'],

  async run(_, values, context) {
    const { terminal } = context;
    const found = consumersIn((await context.fleet()).all).map(({ self: _self, ...instance }) => instance);
    if (values.json) return terminal.print(found.map((instance) => JSON.stringify(instance)));
    if (found.length === 0)
      return terminal.note('No instance announces a queue. Set announce: true in forRoot.');
    const rows = found.flatMap(({ id, appName, host, pid, subscriptions }) =>
      subscriptions.map(({ queue, state, partitions }) =>
        [queue, state, partitions.join(',') || '-', appName, host, String(pid), id].map(printable),
      ),
    );
    rows.sort((a, b) => a.join().localeCompare(b.join()));
    await terminal.print(
      table([['QUEUE', 'STATE', 'PARTITIONS', 'APP', 'HOST', 'PID', 'ID'], ...rows], Infinity),
    );
  },
};

function steering(name: 'pause' | 'resume', summary: string): Command {
  return {
    name,
    operands: ['<queue>'],
    summary,
    options: ['announce-exchange'],
    examples: [`${name} orders`, `${name} entries.router`],

    async run([target], _, context) {
      const fleet = await context.fleet();
      const isAnnounced = consumersIn(fleet.all, target).length > 0;
      const queue = isAnnounced ? target : target.replace(ROUTER_SUFFIX, '');
      const reached = consumersIn(fleet.all, queue).length;
      // A misspelt name would pause nothing, and look like a success.
      if (reached === 0 && name === 'pause') await (await context.queue(queue)).size();
      await (name === 'pause' ? fleet.setPaused(target, true) : fleet.resumeEach(target));
      await context.report({ queue: target, paused: name === 'pause', instances: reached }, [
        `${quote(target)} is ${name}d for all instances that announce. ${reached} of them consume it now.`,
        ...(fleet.untold.has(target)
          ? ['The broker could not tell every instance. Run the command again.']
          : []),
        ...(reached === 0
          ? ['An app that does not announce is not affected. To have it announce, set announce: true.']
          : []),
      ]);
    },
  };
}

export const pause = steering('pause', 'Pause a queue for all instances that announce, until it is resumed');
export const resume = steering('resume', 'End a pause for all instances');
