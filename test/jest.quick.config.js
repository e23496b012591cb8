import config from './jest.config.js';
import { serverOnlyFiles } from './support/jest/server-only.js';

// Workers inherit this. Every suite that needs a server then skips itself.
process.env.TEST_SERVERS = 'none';

const asPattern = (path) => path.replace(/[.*+?^${}()|[\]\\]/g, '\\$&');

export default {
  ...config,
  testPathIgnorePatterns: ['/node_modules/', ...serverOnlyFiles(import.meta.dirname).map(asPattern)],
  // No server competes for the cores.
  maxWorkers: 4,
};
