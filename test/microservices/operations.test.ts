// What the page and telemetry show of a transport that runs on the app's broker.
import { describe, expect, it } from '@jest/globals';
import { EventPattern, MessagePattern } from '@nestjs/microservices';
import { PermanentError } from 'nestjs-amqp-broker';
import { AmqpClient, AmqpServer } from 'nestjs-amqp-broker/microservices';
import { lastValueFrom } from 'rxjs';
import { useDashboards } from '../dashboard/setup.js';
import { idOf, traceOf, useSdk } from '../observability/sdk.js';
import { until } from '../support/index.js';
import { controller } from './setup.js';

describe("The transport on the app's broker", () => {
  const { serve } = useDashboards(() => 'memory://');
  const sdk = useSdk();

  async function start(methods, amqp = {}, serverOnly = {}) {
    const served = await serve({ amqp, module: { controllers: [controller(methods)] } });
    const options = { broker: served.broker, queue: 'billing' };
    served.app.connectMicroservice({ strategy: new AmqpServer({ ...options, ...serverOnly }) });
    await served.app.startAllMicroservices();
    return { ...served, client: new AmqpClient(options) };
  }

  it('is on the page, which shows a parked event with its real error and replays it', async () => {
    const runs: unknown[] = [];
    const paid = (id) => {
      if (runs.push(id) === 1) throw new PermanentError('No such order');
    };
    const { api, broker, client } = await start({ paid: [EventPattern('paid'), paid] });
    client.emit('paid', 7);
    await until(() => broker.subscription('billing').counts.parked === 1);
    expect((await api.get('overview')).last.queues).toMatchObject([{ name: 'billing' }]);
    const { text, fingerprints } = await api.snapshot('billing');
    expect(text).toContain('No such order');
    await api.remove('replay', 'billing', fingerprints);
    await until(() => runs.length === 2);
    expect(runs).toEqual([7, 7]);
  });

  it.each([true, false])('traces a request and a failed event, with noAck: %s', async (noAck) => {
    const double = (n, context) => {
      if (!noAck) context.getChannelRef().ack(context.getMessage());
      return sdk.inSpan('handler', () => 2 * n);
    };
    const paid = () => Promise.reject(new PermanentError('No such order'));
    const methods = { double: [MessagePattern('double'), double], paid: [EventPattern('paid'), paid] };
    const { client } = await start(methods, { telemetry: true }, { noAck });

    await sdk.inSpan('caller', () => lastValueFrom(client.send('double', 1)));
    const [[caller], [processed], [handler]] = [
      await sdk.spans('caller'),
      await sdk.spans('process billing'),
      await sdk.spans('handler'),
    ];
    expect(traceOf(processed)).toBe(traceOf(caller));
    expect(handler.parentSpanContext.spanId).toBe(idOf(processed));

    client.emit('paid', 7);
    const [, sent] = await sdk.spans('send billing', 2);
    const [, failed] = await sdk.spans('process billing', 2);
    expect(failed.parentSpanContext.spanId).toBe(idOf(sent));
    expect(failed.status.message).toContain('No such order');
    const consumed = await sdk.counts('messaging.client.consumed.messages');
    expect(consumed.reduce((sum, { count }) => sum + count, 0)).toBe(2);
  });
});
