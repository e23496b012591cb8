import { inspect } from 'node:util';
import { describe, expect, it } from '@jest/globals';
import { AmqpDashboardModule } from 'nestjs-amqp-broker/dashboard';
import { until } from '../support/index.js';
import { useDashboards } from './setup.js';

const { serve } = useDashboards(() => 'memory://');
const SECRET = 'k9mQ"2x/Zü p7&Lw<4v';

/** Parks one body, whose handler fails with `error`. */
async function parked(body, error, { contentType = 'application/json', redact = ['password', 'pin'] } = {}) {
  const served = await serve({
    page: AmqpDashboardModule.register({ authorize: () => true, redact, edit: true }),
  });
  const subscription = await served.broker.subscribe('logins', () => Promise.reject(new Error(error)), {
    retry: false,
  });
  await served.broker.publish('logins', Buffer.from(body), { contentType });
  await until(() => subscription.counts.parked === 1);
  return { ...served, ...(await served.api.snapshot('logins')) };
}

describe('A hidden value', () => {
  it.each([
    ['as it is', SECRET],
    ['as JSON', JSON.stringify(SECRET).slice(1, -1)],
    ['in a URL', encodeURIComponent(SECRET)],
    ['in upper case', SECRET.toUpperCase()],
    ['in hexadecimal', Buffer.from(SECRET).toString('hex')],
    ['by its start', SECRET.slice(0, 6)],
    ['by its end', SECRET.slice(-9)],
  ])('is neither shown nor found when an error quotes it %s', async (_, quoted) => {
    const { listed, api } = await parked(JSON.stringify({ password: SECRET }), `Refused [${quoted}] today`);

    expect(listed[0].error).toBe('Error: Refused [[redacted]] today');
    expect((await api.snapshot('logins', { text: quoted.slice(0, 6) })).listed).toEqual([]);
  });

  it.each([
    ['in groups', '4242434344444545', '4242 4343 4444 4545'],
    ['without its groups', '4242-4343-4444', '424243434444'],
    ['as a regular expression', 'a.b$c*d(e', String.raw`a\.b\$c\*d\(e`],
    ["in Go's JSON", 'ab<cd>ef&gh', String.raw`ab\u003ccd\u003eef\u0026gh`],
    ['with numbered entities', "ab'cd/ef/gh", 'ab&#x27;cd&#x2F;ef&#47;gh'],
    ['in CSV', 'ab"cd"ef', 'ab""cd""ef'],
    ['in a path', 'ab/c d/e ü', encodeURI('ab/c d/e ü')],
    ['in a URL inside a URL', 'ab/cd/ef', 'ab%252Fcd%252Fef'],
    ['on one line', 'abc\ndef\nghi', 'abc def ghi'],
    ['with its accents apart', 'äbcödeüf', 'äbcödeüf'.normalize('NFD')],
    ['in base64', 'k9?>>~~~???>>>~', Buffer.from('k9?>>~~~???>>>~').toString('base64')],
    ['as a Buffer', 'k9mQ2x', inspect(Buffer.from('k9mQ2x')).slice('<Buffer '.length, -1)],
    ["as a Buffer's JSON", 'k9mQ2x', Buffer.from('k9mQ2x').join()],
  ])('is not shown when an error rewrites it %s', async (_, password, quoted) => {
    const { listed } = await parked(JSON.stringify({ password }), `Refused [${quoted}] today`);

    expect(listed[0].error).toBe('Error: Refused [[redacted]] today');
  });

  it('is not shown in a Basic login, though it has only six characters', async () => {
    const { listed } = await parked('{"password":"k9mQ2x"}', `Basic ${btoa('ada:k9mQ2x')}`);

    expect(listed[0].error).toBe('Error: Basic YWRhOms5[redacted]A==');
  });

  it('leaves a field for each name that it hides', async () => {
    const body = { pin: ['k9mQ2x', 'p7Lw4v'], seen: { k9mQ2x: 1, p7Lw4v: 2 } };

    const { listed } = await parked(JSON.stringify(body), 'No');

    expect(JSON.parse(listed[0].body.text).seen).toEqual({ '[redacted]': 1, '[redacted] 2': 2 });
  });

  it.each([
    ['is a name elsewhere', '{"password":"k9mQ2x","seen":{"k9mQ2x":1}}', 'No'],
    ['is a name in a hidden object', '{"pin":{"k9mQ2x@a.example":1}}', 'Not k9mQ2x'],
    ['comes from an address in an address', '{"link":"/?next=a%3Fpassword%3Dk9mQ2x"}', 'No'],
    ['is on a later line of a text', '{}', 'Refused { pin: {\n  old: "k9mQ2x"\n} }'],
    ['comes from a text', '{"form":"user=ada&password=k9mQ2x"}', 'The login k9mQ2x was refused'],
    ['comes from JSON in a text', JSON.stringify({ inner: '{"password": "k9mQ2x"}' }), 'Not k9mQ2x'],
    ['begins with another', '{"pin":"4711","password":"4711k9mQ2x"}', '4711k9mQ2x is too weak'],
    ['is repeated in another field', '{"password":"k9mQ2x","again":"k9mQ2x"}', 'No'],
    ['follows 200 others', JSON.stringify({ pin: [...Array(200).fill('0000'), 'k9mQ2x'] }), 'Not k9mQ2x'],
    ['is in broken JSON', '{"user":"ada","password":k9mQ2x}', 'No'],
  ])('is neither shown nor found when it %s', async (_, body, error) => {
    const { text, listed, api } = await parked(body, error);

    expect(listed).toHaveLength(1);
    expect(text).not.toContain('k9mQ2x');
    expect((await api.snapshot('logins', { text: 'k9mQ2x' })).listed).toEqual([]);
  });

  it('keeps its message from being downloaded or edited', async () => {
    const { api, broker, fingerprints } = await parked('{"password":"k9mQ2x"}', 'No');

    const download = await api.get('download', { queue: 'logins', fingerprints: fingerprints[0] });
    const edit = await api.post('replay', { queue: 'logins', job: 'a', fingerprints, body: '{}' });

    expect(download).toMatchObject({ status: 409, text: expect.not.stringContaining('k9mQ2x') });
    expect(edit.last).toMatchObject({
      removed: 0,
      end: { problem: expect.stringContaining('hidden values') },
    });
    expect(await broker.queue('logins').errors.size()).toBe(1);
  });
});

describe("The library's own error for broken JSON", () => {
  it('quotes nothing of the body', async () => {
    const { broker } = await parked('{"user":"ada","token":k9mQ2x}', 'No', { redact: [] });

    const { headers } = await broker.queue('logins').errors.peek();

    expect(headers['error-message']).toBe(
      'The body is not valid "application/json": Unexpected token in JSON',
    );
    expect(JSON.stringify(headers)).not.toContain('k9mQ');
  });
});
