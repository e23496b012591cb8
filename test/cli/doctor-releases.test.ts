import { once } from 'node:events';
import { createServer } from 'node:http';
import { describe, expect, it } from '@jest/globals';
import { inProcess, jsonLines } from './process.js';

/** Runs doctor on what the management API of a cluster of that release would answer. No such broker is at hand. */
async function findingsOn(version, policies) {
  const items = ['orders', 'orders.error'].map((name) => ({ name, type: 'classic', node: 'a' }));
  const answers = {
    queues: { items, page_count: 1, filtered_count: items.length },
    policies: policies.map((policy) => ({ pattern: '.*', priority: 0, 'apply-to': 'queues', ...policy })),
    'operator-policies': [],
    overview: { rabbitmq_version: version },
    nodes: [{ name: 'a' }, { name: 'b' }],
    health: { status: 'ok' },
  };
  const server = createServer(({ url }, response) =>
    response.end(JSON.stringify(answers[url.split(/[/?]/)[2]])),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  try {
    const address = `http://127.0.0.1:${server.address().port}`;
    return jsonLines(await inProcess('amqp://127.0.0.1', ['doctor', '--json', '--management', address]));
  } finally {
    server.close().closeAllConnections();
  }
}

describe("doctor follows each release's rules", () => {
  it.each([
    ['3.12.6', false],
    ['3.12.7', true],
    ['3.13.7', true],
    ['4.0.9', true],
  ])('for a policy with max-in-memory-length on %s', async (version, isPassedOver) => {
    const findings = await findingsOn(version, [
      { name: 'memory', priority: 5, definition: { 'max-in-memory-length': 0 } },
      { name: 'tidy', definition: { expires: 60_000 } },
    ]);

    expect(findings.some(({ policy, queues }) => policy === 'tidy' && queues.includes('orders.error'))).toBe(
      isPassedOver,
    );
  });

  it.each([
    ['3.13.7', true],
    ['4.0.9', false],
  ])('for a policy with queue-leader-locator on %s', async (version, isPassedOver) => {
    const findings = await findingsOn(version, [
      { name: 'leaders', priority: 5, definition: { 'queue-leader-locator': 'balanced' } },
      { name: 'tidy', definition: { expires: 60_000 } },
    ]);

    expect(findings.some(({ policy }) => policy === 'tidy')).toBe(isPassedOver);
  });

  it.each([
    ['3.13.7', false],
    ['4.1.0', true],
  ])('for a mirroring policy on %s', async (version, isOnOneNode) => {
    const findings = await findingsOn(version, [{ name: 'ha', definition: { 'ha-mode': 'all' } }]);

    expect(findings.some(({ message }) => message.includes('on one node'))).toBe(isOnOneNode);
  });
});
