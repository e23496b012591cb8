import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { uniqueName } from '../support/index.js';
import { inProcess, jsonLines } from './process.js';

const ALL = { configure: '.*', read: '.*', write: '.*' };

/** A new virtual host on a node that has the management plugin, and what an operator does there. */
export async function managedVhost(node, name = uniqueName('vhost')) {
  const host = encodeURIComponent(name);
  const url = `${node.url}/${host}`;

  async function api(method, path, body = undefined) {
    const response = await fetch(`${node.managementUrl}/api/${path}`, {
      method,
      headers: { authorization: `Basic ${btoa('guest:guest')}`, 'content-type': 'application/json' },
      body: JSON.stringify(body),
    });
    const text = await response.text();
    if (!response.ok) throw new Error(`${method} ${path}: ${response.status} ${text}`);
    return text && JSON.parse(text);
  }
  const put = (kind, item, body) => api('PUT', `${kind}/${host}/${encodeURIComponent(item)}`, body);
  const policyOf =
    (kind) =>
    (policy, definition, rest = {}) =>
      put(kind, policy, { pattern: '.*', 'apply-to': 'queues', definition, ...rest });
  const cli = (args, as = url) => inProcess(as, [...args, '--management', node.managementUrl]);

  await api('PUT', `vhosts/${host}`, {});
  await put('permissions', 'guest', ALL);
  return {
    url,
    cli,
    policy: policyOf('policies'),
    operatorPolicy: policyOf('operator-policies'),
    queue: (queue, args = {}) => put('queues', queue, { durable: true, arguments: args }),
    queues: () => api('GET', `queues/${host}`),
    /** The AMQP URL of a new user. */
    async user(tags, permissions = ALL) {
      const user = uniqueName('user');
      const password = 'hunter2:ü/@';
      await api('PUT', `users/${user}`, { password, tags });
      if (permissions) await put('permissions', user, permissions);
      return url.replace('guest:guest', `${user}:${encodeURIComponent(password)}`);
    },
    async doctor(as = url) {
      const result = await cli(['doctor', '--json'], as);
      return { code: result.code, findings: jsonLines(result) };
    },
    /** A real shell takes the line apart, and the node's own rabbitmqctl gets the words. */
    async shell(command) {
      const script = `rabbitmqctl() { printf '%s\\0' "$@"; }\n${command}`;
      const { stdout, stderr } = await promisify(execFile)('sh', ['-ec', script], { cwd: node.folder });
      const words = stdout.split('\0').slice(0, -1);
      await node.ctl(...words);
      return { words, stderr };
    },
  };
}
