import { once } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import { connect as connectTcp } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createServer } from 'node:tls';
import { inspect } from 'node:util';
import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { connect, ConnectError, LoginRefusedError, VhostError } from '../../lib/client/index.js';
import { createCertificates, describePrivateRabbit, startRabbit, until } from '../support/index.js';
import { afterTest, failure, open, outcome } from './setup.js';

describePrivateRabbit('the client on a node of its own', () => {
  let node;

  beforeAll(async () => {
    node = await startRabbit({
      tls: true,
      plugins: ['rabbitmq_auth_mechanism_ssl'],
      config: {
        'auth_mechanisms.1': 'PLAIN',
        'auth_mechanisms.2': 'AMQPLAIN',
        'auth_mechanisms.3': 'EXTERNAL',
        'auth_mechanisms.4': 'RABBIT-CR-DEMO',
        ssl_cert_login_from: 'common_name',
      },
    });
  });
  afterAll(() => node?.close());

  /** The broker takes a message only if its `userId` is the login. */
  async function expectLoggedIn(connection) {
    const channel = await connection.openChannel({ confirm: true });
    expect(await outcome(channel.publish('', 'nowhere', '', { userId: 'guest' }))).toBe('ok');
  }

  it('verifies the certificate unless told not to', async () => {
    await expectLoggedIn(await open(node.tls.url, { tls: { ca: node.tls.ca } }));
    const unknown = await failure(connect(node.tls.url));
    expect(unknown).toBeInstanceOf(ConnectError);
    expect(unknown.message).toMatch(/certificate/);
    const misnamed = await failure(
      connect(node.tls.url, { tls: { ca: node.tls.ca, servername: 'other.test' } }),
    );
    expect(misnamed.cause.code).toBe('ERR_TLS_CERT_ALTNAME_INVALID');
    await expectLoggedIn(await open(`${node.tls.url}?verify=verify_none`));
  });

  it('sends a host name, but not an address, for SNI', async () => {
    const folder = await mkdtemp(join(tmpdir(), 'sni-'));
    afterTest(() => rm(folder, { recursive: true }));
    const { authority, server } = await createCertificates(folder);
    const names: unknown[] = [];
    const front = createServer({ cert: server.cert, key: server.key }, (socket: any) => {
      names.push(socket.servername);
      const upstream = connectTcp(node.port, '127.0.0.1').on('error', () => {});
      socket.on('error', () => {}).on('close', () => upstream.destroy());
      socket.pipe(upstream).pipe(socket);
    });
    await once(front.listen(0, '127.0.0.1'), 'listening');
    afterTest(() => front.close());
    const { port } = front.address() as any;
    for (const host of ['localhost', '127.0.0.1'])
      await open({ host, port, tls: { ca: authority.cert, family: 4 } });
    expect(names).toEqual(['localhost', false]);
  });

  it('fails clearly when only one side speaks TLS', async () => {
    expect(await outcome(connect(node.url, { tls: true }))).toBe('CONNECT_FAILED');
    expect(await outcome(connect(node.tls.url.replace('amqps', 'amqp')))).toBe('CONNECT_FAILED');
  });

  it.each(['PLAIN', 'AMQPLAIN'] as const)('logs in with %s, or is refused', async (mechanism) => {
    await expectLoggedIn(await open(node.url, { mechanism }));
    const error = await failure(connect(node.url, { mechanism, password: 's3cret' }));
    expect(error).toBeInstanceOf(LoginRefusedError);
    expect(error.message).toContain(`mechanism ${mechanism}`);
    expect(inspect(error, { depth: null })).not.toContain('s3cret');
  });

  it('logs in with a client certificate, from options or from files', async () => {
    const { url, port, ca, cert, key, caFile, certFile, keyFile } = node.tls;
    await expectLoggedIn(
      await open(url, { mechanism: 'EXTERNAL', password: 'unused', tls: { ca, cert, key } }),
    );
    const query = Object.entries({ cacertfile: caFile, certfile: certFile, keyfile: keyFile })
      .map(([name, file]) => `${name}=${encodeURIComponent(file)}`)
      .join('&');
    await expectLoggedIn(await open(`amqps://127.0.0.1:${port}?auth_mechanism=external&${query}`));
    expect(await outcome(connect(url, { mechanism: 'EXTERNAL', tls: { ca } }))).toBe('LOGIN_REFUSED');
  });

  it('answers the challenge of a custom mechanism, the first that the broker offers', async () => {
    const challenges: string[] = [];
    const demo = {
      name: 'RABBIT-CR-DEMO',
      async respond(challenge) {
        if (!challenge) return 'guest';
        challenges.push(String(challenge));
        return 'My password is guest';
      },
    };
    await expectLoggedIn(
      await open(node.url, { mechanism: [{ name: 'NOT-OFFERED', respond: () => '' }, demo] }),
    );
    expect(challenges).toEqual(['Please tell me your password']);
  });

  it('shows no password, token or key when a connection or channel is inspected', async () => {
    const { url, ca, cert, key } = node.tls;
    const tls = { ca, cert, key, passphrase: 's3cret' };
    const connection = await open(url, { mechanism: 'EXTERNAL', password: 's3cret', tls });
    const channel = await connection.openChannel();
    const updating = connection.updateSecret('s3cret');
    const shown = inspect([connection, channel], { depth: 12, showHidden: true });
    await updating;
    expect(shown).toContain('amqps://127.0.0.1');
    expect(shown).not.toMatch(/s3cret|PRIVATE KEY/);
  });

  it('tells a missing vhost from a refused login', async () => {
    const error = await failure(connect(`${node.url}/missing`));
    expect(error).toBeInstanceOf(VhostError);
    expect(error.message).toContain('missing');
  });

  it('updates the secret, and works on', async () => {
    const connection = await open(node.url);
    await connection.updateSecret('guest');
    await expectLoggedIn(connection);
  });

  it('is listed with its name and tuning, and reports an alarm and a forced close', async () => {
    const tuning = { heartbeat: 30_000, frameMax: 8192, channelMax: 7 };
    const idle = await open(node.url, { name: 'idle-one', ...tuning });
    const connection = await open(node.url);
    const channel = await connection.openChannel({ confirm: true });
    const events: string[] = [];
    connection.on('blocked', (reason) => events.push(reason));
    connection.on('unblocked', () => events.push('unblocked'));

    await node.alarm(true);
    await until(() => (channel.send('', 'nowhere', 'x'), connection.blocked));
    const publishing = outcome(channel.publish('', 'nowhere', 'x'));
    const listed = await node.ctl(
      'list_connections',
      'timeout',
      'frame_max',
      'channel_max',
      'client_properties',
    );
    expect(listed).toMatch(/^30\t8192\t7\t.*"connection_name","idle-one"/m);
    await node.alarm(false);
    expect(await publishing).toBe('ok');
    expect(events).toEqual(['low on memory', 'unblocked']);
    expect(connection.blocked).toBeUndefined();

    await node.ctl('close_all_connections', 'maintenance');
    expect(await idle.closed).toMatchObject({ code: 'CONNECTION_LOST', replyCode: 320 });
  });
});
