import { afterAll, afterEach, beforeAll } from '@jest/globals';
import { useApps } from '../support/app.js';
import { connectPeer, startRabbit, uniqueName } from '../support/index.js';

const PLUGINS = [
  'rabbitmq_consistent_hash_exchange',
  'rabbitmq_federation',
  'rabbitmq_recent_history_exchange',
];

/** Configure, write and read. */
const ALL = ['.*', '.*', '.*'];

export const range = (length) => Array.from({ length }, (_, index) => index);
export const lostLinks = ({ events }) => events.filter(({ type }) => type === 'disconnected').length;
export const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

/** One node for a whole suite, on which each test can have a plan of its own. */
export function useHostedNode() {
  let node;
  const peers = [];
  const apps = useApps(() => node.url);
  beforeAll(async () => void (node = await startRabbit({ plugins: PLUGINS })));
  afterEach(() => Promise.all(peers.splice(0).map((peer) => peer.close())));
  afterAll(() => node?.close());

  /** Each call of rabbitmqctl starts an Erlang node, so a plan is set up in one. */
  const evaluate = (...expressions) => node.ctl('eval', `${expressions.join(', ')}.`);
  const binary = (text) => `<<${JSON.stringify(text)}>>`;

  return {
    ...apps,
    evaluate,
    binary,
    /** A user and a virtual host of that name. `witness` is there as another user, whom the user's limits do not count. */
    async plan({ channels, connections, queues, permissions = ALL } = {}) {
      const name = uniqueName('plan');
      const [id, actor] = [binary(name), binary('test')];
      const permit = (user, patterns) =>
        `rabbit_auth_backend_internal:set_permissions(${user}, ${id}, ${patterns.map(binary).join(', ')}, ${actor})`;
      const limits = JSON.stringify({ 'max-channels': channels ?? -1, 'max-connections': connections ?? -1 });
      await evaluate(
        `rabbit_vhost:add(${id}, ${actor})`,
        `rabbit_auth_backend_internal:add_user(${id}, ${binary('secret')}, ${actor})`,
        permit(id, permissions),
        permit(binary('guest'), ALL),
        `ok = rabbit_auth_backend_internal:set_user_limits(${id}, ${binary(limits)}, ${actor})`,
        `ok = rabbit_vhost_limit:parse_set(${id}, ${binary(JSON.stringify({ 'max-queues': queues ?? -1 }))}, ${actor})`,
      );
      const witness = await connectPeer(`${node.url}/${name}`);
      peers.push(witness);
      return { name, witness, url: `${node.url.replace('guest:guest', `${name}:secret`)}/${name}` };
    },
  };
}
