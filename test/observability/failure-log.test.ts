import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, it, jest } from '@jest/globals';
import { ConsoleLogger, Injectable } from '@nestjs/common';
import { ackOnError, logIncoming, PermanentError, Respond, Subscribe } from 'nestjs-amqp-broker';
import * as v from 'valibot';
import { parse as parseYaml } from 'yaml';
import { z } from 'zod';
import { Log } from '../../lib/common/log.js';
import { FailureLog } from '../../lib/pipeline/failure-log.js';
import { settled } from '../nest/setup.js';
import { useApps } from '../support/app.js';

const { boot } = useApps(() => 'memory://');

function recorder() {
  const entries: { level: string; line: string; stack?: string }[] = [];
  const record = (level) => (line, stack) => entries.push({ level, line, stack });
  return { entries, logger: { log() {}, warn: record('warn'), error: record('error') } };
}

/** An app whose handler of the queue `q` is `Mailer.send`. */
async function mailer(work, route = {}, options = {}, Decorator = Subscribe) {
  @Injectable()
  class Mailer {
    @Decorator('q', { retry: false, ...route })
    send(body) {
      return work(body);
    }
  }
  const { entries, logger } = recorder();
  const booted = await boot({ logger, ...options }, { providers: [Mailer] });
  entries.length = 0;
  return { ...booted, entries };
}

function raise(error): never {
  throw error;
}

function lookUpAddress(): never {
  const attempts = new AggregateError([new Error('ECONNREFUSED ::1'), new Error('ECONNREFUSED 127.0.0.1')]);
  throw new TypeError('fetch failed', { cause: attempts });
}

const WHOLE_CHAIN =
  /^TypeError: fetch failed\n +at lookUpAddress[^]*Caused by: AggregateError[^]*Caused by: Error: ECONNREFUSED ::1\n +at [^]*ECONNREFUSED 127/;

describe('A failure', () => {
  it('is logged at the first attempt with its handler, id and causes, which the parked copy keeps', async () => {
    const { broker, events, entries } = await mailer(lookUpAddress, { retry: { attempts: 2, delay: 10 } });

    await broker.publish('q', {}, { messageId: 'm', correlationId: 'req-17' });
    await settled(events, 2);

    const subject = 'Message "m" from "q" (correlation id "req-17")';
    expect(entries).toEqual([
      {
        level: 'error',
        line: `${subject} failed in Mailer.send. Attempt 1: TypeError: fetch failed`,
        stack: expect.stringMatching(WHOLE_CHAIN),
      },
      { level: 'warn', line: `${subject} runs again in 10 ms. Attempt 1: TypeError: fetch failed` },
      { level: 'error', line: `${subject} is parked in "q.error". Attempt 2: TypeError: fetch failed` },
    ]);
    expect((await broker.queue('q').errors.peek()).headers['error-stack']).toMatch(WHOLE_CHAIN);
  });

  it('of a request is logged and emitted too', async () => {
    const { broker, events, entries } = await mailer(lookUpAddress, { retry: undefined }, {}, Respond);

    await expect(broker.request('q', {})).rejects.toThrow('fetch failed');

    expect(entries[0]).toMatchObject({
      line: expect.stringMatching(/correlation id ".+" ?\) failed in Mailer.send/),
      stack: expect.stringMatching(WHOLE_CHAIN),
    });
    expect(events.filter(({ type }) => type === 'failed')).toMatchObject([{ error: { name: 'TypeError' } }]);
  });

  it("shows the app's frames, and none of the library's, in the log and in the parked copy", async () => {
    function reserveStock() {
      throw new PermanentError('Sold out');
    }
    const { broker, events, entries } = await mailer(reserveStock);
    await broker.publish('q', 1);
    await settled(events, 1);

    const { headers } = await broker.queue('q').errors.peek();
    for (const stack of [entries[0]!.stack, headers['error-stack']]) {
      const frames = stack.split('\n').slice(1);
      expect(frames[0]).toContain('at reserveStock');
      expect(frames.map((frame) => /[\w.-]+\.ts/.exec(frame)?.[0])).toEqual(
        Array(2).fill('failure-log.test.ts'),
      );
    }
  });

  it("has a field for its stack in Nest's JSON log", async () => {
    const records: unknown[] = [];
    class Recording extends ConsoleLogger {
      protected override printAsJson(message, options) {
        records.push(this.getJsonLogObject(message, options));
      }
    }
    const { app, broker, events } = await mailer(lookUpAddress, {}, { logger: undefined });
    app.useLogger(new Recording({ json: true }));

    await broker.publish('q', {});
    await settled(events);
    app.useLogger(false);

    expect(records[0]).toMatchObject({
      level: 'error',
      context: 'Amqp',
      message: expect.stringContaining('failed in Mailer.send'),
      stack: expect.stringMatching(WHOLE_CHAIN),
    });
  });

  it('keeps its last cause in the parked copy, however long or circular the chain is', async () => {
    const root = new Error('The root');
    const error = new Error('x'.repeat(50_000), { cause: new Error('y'.repeat(50_000), { cause: root }) });
    root.cause = error;
    const { broker, events, entries } = await mailer(() => raise(error));

    await broker.publish('q', {});
    await settled(events);

    const stack = (await broker.queue('q').errors.peek()).headers['error-stack'];
    expect(stack.length).toBeLessThanOrEqual(4000);
    expect(stack).toMatch(/^Error: x+\nCaused by: Error: y+\nCaused by: Error: The root\n +at /);
    expect(entries[0]!.stack).toMatch(/Caused by: Error: The root/);
  });

  it('cannot forge a line or a frame', async () => {
    const { broker, events, entries } = await mailer(() =>
      raise(new Error('a\n    at forged (x.js:1:1)\u001b[2J')),
    );

    await broker.publish('q', {}, { correlationId: 'b\nERROR forged' });
    await settled(events);

    const text = entries.flatMap(({ line, stack }) => [line, stack]).join('\n');
    expect(text).toContain('forged');
    expect(text).not.toMatch(/^\s*(at|ERROR) forged/m);
    expect(text).not.toContain('\u001b');
  });

  it('is emitted for each attempt, in the async context of its own plugs', async () => {
    const ids = new AsyncLocalStorage();
    const plugs = { incoming: [(message, next) => ids.run(message.correlationId, next)] };
    const route = { retry: { attempts: 2, delay: 10 }, concurrency: 1 };
    const { broker, events } = await mailer(async () => lookUpAddress(), route, { plugs });
    const seen: string[] = [];
    broker.events$.subscribe(({ type, message }) => {
      if (type === 'failed') seen.push(`${message.correlationId} ${message.attempt} ${ids.getStore()}`);
    });

    await Promise.all(['a', 'b'].map((correlationId) => broker.publish('q', {}, { correlationId })));
    await settled(events, 4);

    expect(seen.sort()).toEqual(['a 1 a', 'a 2 a', 'b 1 b', 'b 2 b']);
  });
});

describe('No text of a body is logged when', () => {
  const json = { contentType: 'application/json' };
  const serializers = {
    'text/yaml': { format: String, parse: (bytes) => parseYaml(String(bytes)) },
    'text/csv': { format: String, parse: (bytes) => raise(new Error(`Bad row ${bytes}`)) },
  };
  const rewrap = (text) => {
    try {
      JSON.parse(text);
    } catch (cause) {
      throw new Error(`Bad input: ${(cause as Error).message}`, { cause });
    }
  };

  it.each([
    ['it is not JSON', { body: Buffer.from('SECRET'), publish: json }, /not valid "application\/json"/],
    [
      'its JSON breaks in the middle',
      { body: Buffer.from(`{"a":"${'x'.repeat(50)}","b":\nSECRET, "c": 1234567890}`), publish: json },
      /DecodeError/,
    ],
    ['its JSON ends badly', { body: Buffer.from('{"a":"SECRET" 1}'), publish: json }, /at position 14/],
    [
      'it is not YAML',
      { body: Buffer.from('a: [SECRET\nb'), publish: { contentType: 'text/yaml' } },
      /at line 2/,
    ],
    [
      'a serializer quotes it',
      { body: Buffer.from('SECRET'), publish: { contentType: 'text/csv' } },
      /text\/csv/,
    ],
    [
      'the handler parses it',
      { body: { text: 'SECRET' }, work: ({ text }) => rewrap(text) },
      /Bad input: … is not valid JSON/,
    ],
    [
      'a plug logs that too',
      {
        body: { text: '{"a": "b", "c": SECRET and much more}' },
        work: ({ text }) => rewrap(text),
        route: { pipeThrough: [ackOnError(), logIncoming()] },
      },
      /is dropped/,
    ],
    [
      'Valibot refuses a text',
      { body: { n: 'SECRET' }, route: { schema: v.object({ n: v.number() }) } },
      /n: Invalid type: Expected number/,
    ],
    [
      'Valibot refuses a number',
      { body: { n: 7654321 }, route: { schema: v.object({ n: v.string() }) } },
      /Expected string/,
    ],
    [
      'Zod refuses a key',
      { body: { SECRET: 1 }, route: { schema: z.strictObject({ n: z.number() }) } },
      /received undefined; Unrecognized key/,
    ],
    [
      'the error holds it',
      {
        body: 'SECRET',
        work: (body) => raise(Object.assign(new Error('No', { cause: { body } }), { body })),
      },
      /Error: No/,
    ],
    ['it is thrown', { body: { a: 'SECRET' }, work: raise }, /An object that is no Error/],
  ])('%s', async (_, { body, publish, route, work = () => {} }, expected) => {
    const { broker, events, entries } = await mailer(work, route, { serializers });

    await broker.publish('q', body, { messageId: 'm', ...publish });
    await settled(events);

    expect(entries.map(({ line }) => line).join('\n')).toMatch(expected);
    expect(JSON.stringify(entries)).not.toMatch(/SECR|7654321/);
  });
});

describe('A storm', () => {
  it('gets a few lines and a total, and hides no other failure', async () => {
    const work = (n) => (n === 'other' ? lookUpAddress() : raise(new PermanentError(`No order ${n}`)));
    const { app, broker, events, entries } = await mailer(work);

    await Promise.all([...Array(300).keys(), 'other'].map((n) => broker.publish('q', n)));
    await settled(events, 301);
    await app.close();

    expect(entries.filter(({ stack }) => stack).map(({ line }) => line.split('Attempt 1: ')[1])).toEqual([
      'PermanentError: No order 0',
      'TypeError: fetch failed',
    ]);
    expect(entries).toHaveLength(2 + 6 + 1);
    expect(entries.at(-1)!.line).toMatch(/"q" too often .* 300 failed, 300 parked\. The latest: .*No order/);
    expect(events.filter(({ type }) => type === 'failed')).toHaveLength(301);
  });

  it('is not reported while every attempt has had its line', () => {
    const { entries, logger } = recorder();
    const failures = new FailureLog(new Log(logger as never));
    const message = { queue: 'q', route: 'q', attempt: 1, messageId: 'm', correlationId: undefined };
    const error = new Error('No price');

    for (const fate of ['retried', 'retried', 'parked', 'retried', 'retried', 'parked'] as const) {
      failures.failed(message, error, 'Billing.bill');
      failures.settled(message, error, fate, `is ${fate}`);
    }
    failures.flush();

    expect(entries).toHaveLength(1 + 6);
    expect(entries.at(-1)!.line).toContain('is parked');
  });

  it('is counted each minute, and then logged afresh', () => {
    jest.useFakeTimers();
    try {
      const { entries, logger } = recorder();
      const failures = new FailureLog(new Log(logger as never));
      const message = { queue: 'q', route: 'q', attempt: 1, messageId: 'm', correlationId: undefined };
      const fail = (name) => failures.failed(message, new Error(`No ${name}`), 'Mailer.send');

      for (const name of 'abcdefghij') fail(name);
      expect(entries).toHaveLength(5);
      jest.advanceTimersByTime(60_000);
      fail('a');
      jest.advanceTimersByTime(60_000);

      expect(entries.slice(5).map(({ line }) => line)).toEqual([
        expect.stringContaining('10 failed. The latest: Error: No j'),
        expect.stringContaining('failed in Mailer.send'),
      ]);
    } finally {
      jest.useRealTimers();
    }
  });
});
