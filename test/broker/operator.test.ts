import { createHmac } from 'node:crypto';
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { fail, fate, ofType } from '../support/faults.js';
import { counted } from '../support/stage.js';
import { useApps } from '../support/app.js';
import {
  connectPeer,
  describePrivateRabbit,
  rabbitAtLeast,
  startRabbit,
  uniqueName,
  until,
} from '../support/index.js';

const KEY = 'a key that signs the tokens of one test node';

function tokenFor(seconds) {
  const encode = (value) => Buffer.from(JSON.stringify(value)).toString('base64url');
  const scope = ['configure', 'read', 'write'].map((right) => `rabbitmq.${right}:*/*`);
  const claims = { sub: 'app', aud: ['rabbitmq'], exp: Math.ceil(Date.now() / 1000) + seconds, scope };
  const text = `${encode({ alg: 'HS256', typ: 'JWT', kid: 'test' })}.${encode(claims)}`;
  return {
    password: `${text}.${createHmac('sha256', KEY).update(text).digest('base64url')}`,
    expires: claims.exp * 1000,
  };
}

describePrivateRabbit("On an operator's broker", () => {
  let node;
  const { boot, peer } = useApps(() => node.url);
  beforeAll(async () => {
    node = await startRabbit({
      plugins: ['rabbitmq_auth_backend_oauth2'],
      config: { 'auth_backends.1': 'internal', 'auth_backends.2': 'rabbit_auth_backend_oauth2' },
    });
    const key = `#{<<"alg">> => <<"HS256">>, <<"kty">> => <<"oct">>, <<"k">> => <<"${Buffer.from(KEY).toString('base64url')}">>}`;
    await node.ctl(
      'eval',
      `application:set_env(rabbitmq_auth_backend_oauth2, resource_server_id, <<"rabbitmq">>),
       application:set_env(rabbitmq_auth_backend_oauth2, key_config, [{signing_keys, #{<<"test">> => {map, ${key}}}}]).`,
    );
  });
  afterAll(() => node?.close());

  async function vhost(...flags) {
    const name = uniqueName('vhost');
    await node.ctl('add_vhost', name, ...flags);
    await node.ctl('set_permissions', '-p', name, 'guest', '.*', '.*', '.*');
    const types = async () => {
      const rows = JSON.parse(
        await node.ctl('list_queues', '-p', name, 'name', 'type', '--formatter', 'json'),
      );
      return Object.fromEntries(rows.map((row) => [row.name, row.type]));
    };
    return { name, url: `${node.url}/${name}`, types };
  }

  it('a token is refreshed on the open connections, also after the url function has failed', async () => {
    const tokens = [];
    let mustFail = false;
    const url = () => {
      if (mustFail) {
        mustFail = false;
        throw new Error('The issuer is away');
      }
      tokens.push(tokenFor(6));
      return { host: '127.0.0.1', port: node.port, username: 'app', password: tokens.at(-1).password };
    };
    const { broker, events, logs } = await boot({ url });
    const subscription = await broker.subscribe('jobs', () => {});
    const { expires } = tokens.at(-1);
    mustFail = true;

    await until(() => Date.now() > expires + 1000);
    await broker.publish('jobs', 1);

    await counted(subscription, { acked: 1 });
    expect(ofType(events, 'disconnected')).toEqual([]);
    expect(logs.filter((line) => line.includes('The issuer is away'))).toHaveLength(1);
    expect(tokens.filter(({ password }) => logs.join().includes(password))).toEqual([]);
  });

  it('a policy that would replace its key refuses a delayed publish to an exchange, but not one to a queue', async () => {
    const { name, url, types } = await vhost();
    const definition = { 'dead-letter-exchange': 'amq.fanout', 'dead-letter-routing-key': 'dead' };
    await node.ctl('set_policy', '-p', name, 'all', '.*', JSON.stringify(definition));
    const { broker } = await boot({ url });
    const keys = [];
    await broker.subscribe('reminders', (_, { routingKey }) => keys.push(routingKey), { exchange: 'shop' });

    await expect(broker.publish('reminder.due', 1, { exchange: 'shop', delay: 16 })).rejects.toMatchObject({
      code: 'PUBLISH_REFUSED',
      outcome: 'not-sent',
      message: expect.stringContaining('dead-letter-routing-key "dead"'),
    });
    await broker.publish('reminders', 1, { delay: 16 });

    await until(() => keys.length > 0);
    expect(keys).toEqual(['reminders']);
    expect(Object.keys(await types()).sort()).toEqual([
      'nest-delay.2.16',
      'nest-delay.2.exchange.shop',
      'nest-delay.2.queue.reminders',
      'nest-delay.2.sink',
      'nest-delay.error',
      'reminders',
      'reminders.error',
    ]);
  });

  describe('a queue with no type', () => {
    if (rabbitAtLeast('4.0')) {
      it("gets the virtual host's default, if it can have it", async () => {
        const { url, types } = await vhost('--default-queue-type', 'quorum');
        const queues = [
          { name: 'listed', maxLength: 9 },
          { name: 'urgent', maxPriority: 5 },
          { name: 'own', exclusive: true },
        ];
        const { broker } = await boot({ url, topology: { queues } });
        const subscription = await broker.subscribe('listed', fail, { retry: false });
        await broker.subscribe('implied', () => {});
        await broker.publish('listed', 1);
        await counted(subscription, { parked: 1 });
        expect(await types()).toEqual({
          listed: 'quorum',
          'listed.error': 'quorum',
          implied: 'quorum',
          urgent: 'classic',
          own: 'classic',
        });
      });
    }

    it('is used as it is if it exists', async () => {
      const witness = await peer();
      const quorum = { 'x-queue-type': 'quorum', 'x-max-length': 9 };
      const [bare, limited] = [
        await witness.declareQueue('q', { arguments: quorum }),
        await witness.declareQueue('q', { arguments: quorum }),
      ];
      const { broker } = await boot({
        topology: { queues: [{ name: bare }, { name: limited, maxLength: 9 }] },
      });
      expect([await fate(broker.publish(bare, 1)), await fate(broker.publish(limited, 1))]).toEqual([
        'ok',
        'ok',
      ]);
    });

    it('gets topology.queueType if it is new, and its retry and error queues can be declared at the start', async () => {
      const { url, types } = await vhost();
      const witness = await connectPeer(url);
      await witness.channel.assertQueue('old', { maxLength: 9 });
      await witness.close();
      const queues = [
        { name: 'old', maxLength: 9 },
        { name: 'feed', autoDelete: true },
      ];
      const { broker, logs } = await boot({
        url,
        topology: { queues, queueType: 'quorum', declareFailureQueues: true },
      });

      await broker.subscribe('jobs', () => {}, { retry: { attempts: 3, delay: 10 } });
      await broker.subscribe('old', () => {}, { retry: false });

      expect(await types()).toEqual({
        jobs: 'quorum',
        'jobs.error': 'quorum',
        'jobs.retry.10': 'quorum',
        'jobs.retry.50': 'quorum',
        old: 'classic',
        'old.error': 'classic',
        feed: 'classic',
      });
      expect(logs.filter((line) => line.startsWith('warn'))).toEqual([
        expect.stringContaining('"old" exists as a classic queue'),
      ]);
    });
  });

  it.each([
    ['a handler', (exchange) => [{}, { exchange }]],
    ['a listed queue', (exchange) => [{ exchange }, {}]],
  ])('a headers exchange that %s names keeps the filter of the topology', async (_, naming) => {
    const witness = await peer();
    const [queue, exchange] = [witness.queueName(), witness.exchangeName()];
    const [listed, route] = naming(exchange);
    const bindings = [{ source: exchange, destination: queue, arguments: { format: 'pdf' } }];
    const topology = {
      exchanges: [{ name: exchange, type: 'headers' }],
      queues: [{ name: queue, ...listed }],
      bindings,
    };
    const { broker } = await boot({ topology });
    await broker.subscribe(queue, () => {}, route);
    const publish = (format) => fate(broker.publish('document', 1, { exchange, headers: { format } }));
    expect([await publish('pdf'), await publish('zip')]).toEqual(['ok', 'UNROUTABLE refused']);
  });
});
