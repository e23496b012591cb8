import { describe, expect, it } from '@jest/globals';
import { describePrivateRabbit, rabbitAtLeast, rabbitRelease, startRabbit, until } from './index.js';

describe('rabbitAtLeast', () => {
  it('compares releases by number', () => {
    expect(['3.9', '3.10', '4.0'].map((release) => rabbitAtLeast('3.10', release))).toEqual([
      false,
      true,
      true,
    ]);
  });
});

describePrivateRabbit('a private node', () => {
  it('has the release of the run, and the plugins that it was given', async () => {
    const node = await startRabbit({ plugins: ['rabbitmq_management', 'rabbitmq_auth_backend_oauth2'] });
    try {
      const headers = { authorization: `Basic ${btoa('guest:guest')}` };
      const getOverview = () => fetch(`${node.managementUrl}/api/overview`, { headers });
      await until(async () => (await getOverview()).ok, 'the first statistics');
      const overview = await (await getOverview()).json();
      expect(overview.rabbitmq_version.split('.', 2).join('.')).toBe(rabbitRelease());
      expect(await node.run('rabbitmq-plugins', 'list', '--enabled')).toMatch(/\[E\*\] \w+_oauth2/);
    } finally {
      await node.close();
    }
  });
});
