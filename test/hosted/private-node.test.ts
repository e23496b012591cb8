import { describe } from '@jest/globals';
import { describePrivateRabbit } from '../support/index.js';
import { permissionTests } from './permissions.js';
import { pluginTests } from './plugins.js';
import { quotaTests } from './quotas.js';
import { useHostedNode } from './setup.js';
import { startTests } from './starts.js';

describePrivateRabbit.anyRelease('On a broker that others run', () => {
  const hosted = useHostedNode();

  describe('with quotas', () => quotaTests(hosted));
  describe('the documented permissions', () => permissionTests(hosted));
  describe('with plugins', () => pluginTests(hosted));
  describe('the start', () => startTests(hosted));
});
