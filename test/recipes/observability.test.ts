// The recipes for logs, error reports and metrics, with the real packages.
import { expect, it } from '@jest/globals';
import { describeRabbit, freePort, isListening, until } from '../support/index.js';
import { useRecipes } from './setup.js';

const QUEUES = ['welcome-mails', 'mail-receipts', 'default-plans', 'card-charges', 'parcel-labels'];

describeRabbit.anyRelease('The recipe', () => {
  const { start, send, peer } = useRecipes(QUEUES);

  const recordsOf = (app) => app.lines.filter((line) => line.startsWith('{')).map((line) => JSON.parse(line));

  it("for nestjs-cls takes each HTTP request's id into the pino lines of another service, and back", async () => {
    const port = await freePort();
    const web = start('request-ids', { HOST: '127.0.0.1', PORT: String(port) });
    const worker = start('json-logs');
    await web.waitForLine(/successfully started/);
    await until(() => isListening(port));
    await worker.waitForLine(/Consuming from .*welcome-mails/);
    await worker.waitForLine(/Consuming from .*default-plans/);
    const signUp = (id) =>
      fetch(`http://127.0.0.1:${port}/signups`, { method: 'POST', headers: { 'x-request-id': id } }).then(
        (response) => response.json(),
      );

    const ids = ['req-1', 'req-2', 'req-3'];
    expect(await Promise.all(ids.map(signUp))).toEqual(Array(3).fill({ plan: 'free' }));

    for (const id of ids) await web.waitForLine(RegExp(`Mail sent for request ${id}`));
    const logged = () => recordsOf(worker).filter(({ context }) => context === 'Mailer');
    await until(() => logged().length === 6);
    for (const msg of ['Sending', 'Choosing a plan']) {
      const lines = logged().filter((line) => line.msg === msg);
      expect(lines.map(({ requestId }) => requestId).sort()).toEqual(ids);
    }
    expect(await signUp('x'.repeat(300))).toEqual({ plan: 'free' });
  });

  it('for nestjs-pino logs a failure with an error field, its causes and the id', async () => {
    const worker = start('json-logs');
    await worker.waitForLine(/Consuming from .*welcome-mails/);

    await send('welcome-mails', '{}', { correlationId: 'req-9' });

    await worker.waitForLine(/runs again/);
    const lines = recordsOf(worker).filter(({ requestId }) => requestId === 'req-9');
    expect(lines.slice(0, 3)).toMatchObject([
      { msg: 'Sending' },
      {
        level: 50,
        context: 'Amqp',
        msg: expect.stringContaining('failed in Mailer.send'),
        err: {
          stack: expect.stringMatching(/Cannot send\n +at Mailer.send[^]*Caused by: RangeError: No address/),
        },
      },
      { level: 40, msg: expect.stringContaining('runs again') },
    ]);
  });

  it("for Sentry reports each failure once, with its own message's scope", async () => {
    const app = start('sentry', {}, { launcher: new URL('sentry.fixture.ts', import.meta.url) });
    await app.waitForLine(/Consuming from "card-charges"/);

    await send('card-charges', '{"customer":"ada"}', { correlationId: 'req-1' });
    await send('card-charges', '{', { correlationId: 'req-2' });
    await send('card-charges', '{"customer":"bob"}', { correlationId: 'req-3' });

    await peer().take('card-charges.error', 3);
    await until(() => recordsOf(app).length >= 3);
    const reports = recordsOf(app).map(({ tags, user, exception }) => [
      tags.correlationId,
      user?.id,
      exception.values.map(({ type }) => type),
    ]);
    expect(reports.sort()).toEqual([
      ['req-1', 'ada', ['Error', 'PermanentError']],
      ['req-2', undefined, ['SyntaxError', 'DecodeError']],
      ['req-3', 'bob', ['Error', 'PermanentError']],
    ]);
  });

  it('for Prometheus has each counter at zero, and then counts in that same series', async () => {
    const port = await freePort();
    const app = start('prometheus', {
      OTEL_EXPORTER_PROMETHEUS_HOST: '127.0.0.1',
      OTEL_EXPORTER_PROMETHEUS_PORT: String(port),
    });
    await app.waitForLine(/Consuming from "parcel-labels"/);
    await until(() => isListening(port));
    const scrape = async () => (await fetch(`http://127.0.0.1:${port}/metrics`)).text();
    const counters = async () => (await scrape()).match(/^amqp_(retried|parked)_messages_total.*/gm)!.sort();

    const before = await counters();
    expect(before).toEqual([
      expect.stringMatching(/^amqp_parked.*messaging_destination_subscription_name="parcel-labels".* 0$/),
      expect.stringMatching(/^amqp_retried.*messaging_destination_subscription_name="parcel-labels".* 0$/),
    ]);

    await send('parcel-labels', '{}');

    await until(async () => (await counters()).every((line) => !line.endsWith(' 0')));
    expect(await counters()).toEqual(before.map((line) => line.replace(/0$/, '1')));
    expect(await scrape()).toMatch(/^messaging_process_duration_count.*error_type="Error"/m);
  });
});
