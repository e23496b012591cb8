// The recipes for jobs, changes of topology, scripts and formats.
import { expect, it } from '@jest/globals';
import { parsePage } from '../docs/markdown.js';
import { describeRabbit, until } from '../support/index.js';
import { pageOf, useRecipes } from './setup.js';

const QUEUES = [
  'report-steps',
  'payslips',
  'payslips.v2',
  'stock-alerts',
  'reindex',
  'photo-events',
  'thumbnail-events',
  'customers',
];

describeRabbit.anyRelease('The recipe', () => {
  const { start, send, peer } = useRecipes(QUEUES, ['payroll', 'inventory']);

  async function declareBound(queue, exchange, key) {
    await peer().channel.assertExchange(exchange, 'topic');
    await peer().channel.assertQueue(queue, { arguments: { 'x-queue-type': 'classic' } });
    await peer().channel.bindQueue(queue, exchange, key);
  }

  function publish(exchange, key, body = {}) {
    peer().channel.publish(exchange, key, Buffer.from(JSON.stringify(body)));
    return peer().channel.waitForConfirms();
  }

  const printed = (app, pattern) => app.lines.filter((line) => pattern.test(line));

  it('for long jobs goes on after a crash, from the step that was running', async () => {
    const first = start('long-jobs');
    await first.waitForLine('Consuming from');
    await send('report-steps', { report: 'sales', page: 1, pages: 1000 });
    await first.waitForLine('Rendered page 3 ');
    await first.kill();

    const second = start('long-jobs');
    const pageIn = (line) => Number(/page (\d+)/.exec(line)![1]);
    const resumed = pageIn(await second.waitForLine(/Rendered page \d+ of sales/));
    expect([0, 1]).toContain(resumed - pageIn(printed(first, /Rendered/).at(-1)));
    await second.waitForLine(`Rendered page ${resumed + 2} `);
  });

  it('for quorum queues works off the old queue, and sends new messages to the new one alone', async () => {
    await declareBound('payslips', 'payroll', 'payslip.*');
    await publish('payroll', 'payslip.due', { id: 1 });

    const app = start('classic-to-quorum');
    await app.waitForLine('Payslip 1');
    await publish('payroll', 'payslip.due', { id: 2 });
    await send('payslips', { id: 3 });

    await app.waitForLine('Payslip 2 came from payslips.v2');
    await app.waitForLine('Payslip 3');
    expect(printed(app, /^Payslip/).sort()).toEqual([
      'Payslip 1 came from payslips',
      'Payslip 2 came from payslips.v2',
      'Payslip 3 came from payslips',
    ]);
    await peer().channel.assertQueue('payslips.v2', { arguments: { 'x-queue-type': 'quorum' } });
  });

  it('for bindings removes the old one, and starts again without it', async () => {
    await declareBound('stock-alerts', 'inventory', 'stock.#');
    await publish('inventory', 'stock.counted');

    const app = start('changing-a-binding');
    await app.waitForLine('Skipping stock.counted');
    await publish('inventory', 'stock.moved');
    await publish('inventory', 'stock.low');

    await app.waitForLine('Ordering more');
    expect(printed(app, /^(Skipping|Ordering)/)).toEqual(['Skipping stock.counted', 'Ordering more']);
    await start('changing-a-binding').waitForLine('Consuming from');
  });

  it('for scripts publishes from a script and from the REPL, and consumes nothing', async () => {
    const script = start('scripts', {}, { entry: 'src/backfill.ts' });
    await script.waitForLine('3 are waiting');
    expect(await script.exited).toEqual({ code: 0, signal: null });

    const repl = start('scripts', { NO_COLOR: '1' }, { entry: 'src/repl.ts' });
    await repl.waitForLine('REPL initialized');
    const typed = parsePage(pageOf('scripts')).blocks.find(({ language }) => language === 'js')!.code;
    const [publishing, counting] = typed.split('\n');
    repl.child.stdin.write(`${publishing}\n`);
    await until(async () => (await peer().depth('reindex')) === 4);
    repl.child.stdin.write(`${counting}\n`);
    await repl.waitForLine(/^(> )?4$/);
    expect(await peer().consumerCount('reindex')).toBe(0);
    repl.child.stdin.write('.exit\n');
    expect(await repl.exited).toEqual({ code: 0, signal: null });
  });

  it('for CloudEvents chooses the handler by type, answers with an event, and parks what is none', async () => {
    await peer().channel.assertQueue('thumbnail-events');
    const app = start('cloudevents');
    await app.waitForLine('Consuming from');
    const sendEvent = (type) =>
      send(
        'photo-events',
        { specversion: '1.0', id: type, source: '/camera', type, data: { file: 'cat.png' } },
        { contentType: 'application/cloudevents+json; charset=utf-8' },
      );

    await sendEvent('com.example.photo.uploaded');
    await sendEvent('com.example.photo.deleted');
    await send('photo-events', { file: 'bare.png' });

    await app.waitForLine('Removed small-cat.png');
    const [{ content, properties }] = await peer().take('thumbnail-events');
    expect(properties.contentType).toBe('application/cloudevents+json');
    expect(JSON.parse(content)).toEqual({
      specversion: '1.0',
      id: properties.messageId,
      source: '/thumbnails',
      type: 'com.example.thumbnail.created',
      time: expect.stringMatching(/^\d{4}-.*Z$/),
      datacontenttype: 'application/json',
      data: { file: 'small-cat.png' },
    });
    const [parked] = await peer().take('photo-events.error');
    expect(parked.properties.headers['error-name']).toBe('DecodeError');
  });

  it('for versions reads both, and retries one that it does not know', async () => {
    const app = start('message-versions');
    await app.waitForLine('Consuming from');

    await send('customers', { name: 'Ada Lovelace' }, { type: 'customer.v1' });
    await send('customers', { names: ['Grace', 'Hopper'] }, { type: 'customer.v2' });
    await send('customers', {}, { type: 'customer.v3' });

    await app.waitForLine('Saved Ada, Lovelace');
    await app.waitForLine('Saved Grace, Hopper');
    await app.waitForLine(/runs again.*No handler.*customer\.v3/);
  });
});
