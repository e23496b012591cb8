import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { reasonOf } from '../../common/thrown.js';
import { deferred } from '../../common/waiting.js';
import { Dashboard } from '../../dashboard/dashboard.js';
import { positiveNumber, UsageError } from '../arguments.js';
import type { Command } from '../command.js';
import { queueSource } from '../dashboard/queue-source.js';
import { TokenGate } from '../dashboard/token-gate.js';
import { listQueues, partitionOwnerOf, roleOf } from '../management/queues.js';

const LOOPBACK = '127.0.0.1';

export const dashboard: Command = {
  name: 'dashboard',
  operands: ['[queue...]'],
  summary: 'Serve a page on this machine that shows every service, and replays what is parked',
  options: ['management', 'port', 'redact', 'edit', 'announce-exchange', 'spend-deliveries'],
  examples: [
    'dashboard',
    'dashboard orders mail',
    'dashboard --management http://localhost:15672 --port 8080 --redact password',
  ],

  async run(given, values, context) {
    const { terminal } = context;
    const port = positiveNumber(values, 'port') ?? 0;
    if (port > 65_535) throw new UsageError('--port must be a whole number from 1 to 65535.');
    const listed = values.management === undefined ? [] : await listQueues(context.management());
    const found = listed.filter(
      ({ name, exclusive }) => !exclusive && roleOf(name).role === 'ordinary' && !partitionOwnerOf(name),
    );
    const names = given.length > 0 ? [...new Set(given)] : found.map(({ name }) => name).sort();
    for (const name of names) await context.queue(name);
    await context.publishing();
    const fleet = await context.fleet().catch((error: unknown) => {
      if (names.length === 0 || !context.runtime.fleet.refused) throw error;
      terminal.note(`${reasonOf(error)} The page shows no rates.`);
    });
    if (names.length === 0 && fleet?.others.length === 0)
      terminal.note('No instance announces yet. To see queues without that, name them or give --management.');

    const choice = { names, addsAnnounced: given.length === 0, listed: listed.map(({ name }) => name) };
    const source = queueSource(context, choice);
    const page = new Dashboard(source, {
      redact: values.redact,
      edit: values.edit,
      spendDeliveries: values['spend-deliveries'],
    });
    const link = (): string => `http://${LOOPBACK}:${(server.address() as AddressInfo).port}${gate.link}`;
    const gate = new TokenGate(() => terminal.note(`The link has been used. For another browser: ${link()}`));
    const server = createServer((request, response) => {
      if (!gate.admits(request, response)) return;
      const call = /^[^?]*\/api\/([\w-]+)/.exec(request.url!)?.[1];
      void page.serve({
        request,
        response,
        call,
        visitor: 'someone with the link',
        mayChange: () => Promise.resolve(true),
      });
    });
    try {
      await once(server.listen(port, LOOPBACK), 'listening');
      await context.report({ url: link() }, [link()]);
      terminal.note('Open this link. It works once. Ctrl+C stops.');
      await terminal.unlessStopped(deferred().promise);
    } finally {
      server.close();
      await page.close();
      server.closeAllConnections();
    }
  },
};
