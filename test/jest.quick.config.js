import config from './jest.config.js';
import { serverOnlyFiles } from './support/jest/server-only.js';

// Workers inherit this. Every suite that needs a server then skips itself.
process.env.TEST_SERVERS = 'none';

process.env.MODEL_SEEDS ??= '4';

/** These spend their time in the compiler or in new processes, and test the tools around the library. */
const TOOLING = ['package/', 'types/', 'sample/processes', 'support/released'];

const asPattern = (path) => path.replace(/[.*+?^${}()|[\]\\]/g, '\\$&');

export default {
  ...config,
  testPathIgnorePatterns: [
    '/node_modules/',
    ...TOOLING.map((path) => `<rootDir>/test/${path}`),
    ...serverOnlyFiles(import.meta.dirname).map(asPattern),
  ],
};
