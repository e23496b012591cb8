import { inspect } from 'node:util';
import { describe, expect, it } from '@jest/globals';
import fc from 'fast-check';
import { ConfigError } from '../../lib/client/index.js';
import { addressOf } from '../../lib/client/options.js';
import { parseUrl, resolveTarget } from '../../lib/client/url.js';

// Nothing here connects.
describe('AMQP URLs', () => {
  it.each([
    [
      'amqp://user:pass@host:10000/vhost',
      { username: 'user', password: 'pass', host: 'host', port: 10_000, vhost: 'vhost' },
    ],
    [
      'amqp://user%61:%61pass@ho%61st/v%2fhost',
      { username: 'usera', password: 'apass', host: 'hoast', vhost: 'v/host' },
    ],
    ['amqp://', {}],
    ['amqp://:@/', { username: '', password: '' }],
    ['amqp://user@', { username: 'user' }],
    ['amqp://:10000', { port: 10_000 }],
    ['amqp:///vhost', { vhost: 'vhost' }],
    ['amqp://host/', { host: 'host' }],
    ['amqp://host/%2f', { host: 'host', vhost: '/' }],
    ['amqp://[::1]:1', { host: '::1', port: 1 }],
    [' AMQPS://u:p:@ss@host\n', { username: 'u', password: 'p:@ss', host: 'host', tls: {} }],
    [
      'amqp://?heartbeat=5&connection_timeout=7&channel_max=3&frame_max=8192&auth_mechanism=external&auth_mechanism=plain&other=1',
      { heartbeat: 5000, connectTimeout: 7, channelMax: 3, frameMax: 8192, mechanism: ['EXTERNAL', 'PLAIN'] },
    ],
    [
      'amqps://?verify=verify_none&server_name_indication=a&password=b',
      { tls: { rejectUnauthorized: false, servername: 'a', passphrase: 'b' } },
    ],
  ])('reads %j', (url, options) => {
    expect(parseUrl(url)).toEqual(options);
  });

  it.each([
    ['http://u:s3cret@host', /does not start with amqp/],
    ['amqp://u:s3cret', /host or port/],
    ['amqp://u:1/s3cret@host', /percent-encode/],
    ['amqp://u:s3cret#@host', /percent-encode/],
    ['amqp://u:s3cret%@host', /percent-escape/],
    ['amqp://u:s3cret@host:70000', /port is out of range/],
    ['amqp://u:s3cret@::1', /brackets/],
    ['amqp://u:s3cret@host/a/b', /%2F/],
    ['amqp://host?heartbeat=', /heartbeat must be a whole number/],
    ['amqp://host?channel_max=s3cret', /channel_max must be a whole number/],
    ['amqps://host?keyfile=missing.pem;password=s3cret', /keyfile.*ENOENT/],
  ])('refuses %s without quoting it', (url, message) => {
    expect(() => parseUrl(url)).toThrow(ConfigError);
    expect(() => parseUrl(url)).toThrow(message);
    expect(() => parseUrl(url)).not.toThrow('s3cret');
  });

  it('lets options win over the URL, and keeps the TLS settings of both', () => {
    const options = resolveTarget('amqps://u:p@a/v?server_name_indication=b', {
      username: 'other',
      password: undefined,
      tls: { ca: 'pem', servername: undefined },
    });
    expect(options).toEqual({
      host: 'a',
      vhost: 'v',
      username: 'other',
      password: 'p',
      tls: { ca: 'pem', servername: 'b' },
    });
    expect(addressOf(options)).toBe('amqps://a:5671/v');
  });

  it('gives back any percent-encoded user, password and vhost', () => {
    const text = fc.oneof(fc.string({ minLength: 1 }), fc.string({ unit: 'binary', minLength: 1 }));
    fc.assert(
      fc.property(text, text, text, (username, password, vhost) => {
        const [u, p, v] = [username, password, vhost].map(encodeURIComponent);
        expect(parseUrl(`amqp://${u}:${p}@host/${v}`)).toEqual({ username, password, vhost, host: 'host' });
      }),
      { seed: 5, numRuns: 300 },
    );
  });

  it('reads or refuses anything, and never shows the password', () => {
    const piece = fc.oneof(
      {
        weight: 4,
        arbitrary: fc.constantFrom(
          ...':/?#@[]%&=. \n\0',
          '%2f',
          '%ff',
          '::1',
          '99',
          'host',
          '\ud800',
          '?heartbeat=',
          '&frame_max=',
          '?auth_mechanism=',
          '__proto__',
        ),
      },
      fc.string({ unit: 'binary', maxLength: 3 }),
    );
    const noise = fc.array(piece, { maxLength: 4 }).map((pieces) => pieces.join(''));
    const seen = { read: 0, refused: 0 };
    fc.assert(
      fc.property(noise, noise, noise, (before, after, rest) => {
        let shown;
        try {
          shown = addressOf(parseUrl(`amqp://user:${before}s3cret${after}@host${rest}`));
          seen.read++;
        } catch (error) {
          if (!(error instanceof ConfigError)) throw error;
          shown = inspect(error.message);
          seen.refused++;
        }
        return !/s3cret/i.test(shown);
      }),
      { seed: 5, numRuns: 3000 },
    );
    expect(Math.min(seen.read, seen.refused)).toBeGreaterThan(200);
  });

  it.each([...':@/?[%a'])('refuses a megabyte of %s without hanging', (char) => {
    expect(() => parseUrl(`amqp://${char.repeat(1_000_000)}#`)).toThrow(ConfigError);
  });
});
