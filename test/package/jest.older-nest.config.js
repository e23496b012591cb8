// Runs the suites that depend on Nest on the Nest of another project, whose folder is in NEST_PROJECT.
import { join, resolve } from 'node:path';
import config from '../jest.quick.config.js';

const ROOT = resolve(import.meta.dirname, '../..');
const installed = join(resolve(process.env.NEST_PROJECT), 'node_modules');

/** Parts of the names of slow tests that try only this library's own code, whatever the Nest. */
const SAME_ON_EACH_NEST = [
  '^A shutdown ',
  'Events about each message',
  'gives up on a stuck handler',
  'starts before its broker does',
  'The options of the transport',
  'when a message fails (gives|keeps to|names|opens|retries in place|runs a message again)',
];

export default {
  ...config,
  rootDir: ROOT,
  testNamePattern: `^(?!.*(${SAME_ON_EACH_NEST.join('|')}))`,
  testPathIgnorePatterns: [...config.testPathIgnorePatterns, 'microservices/operations'],
  moduleNameMapper: {
    '^(@nestjs/(?:common|core|microservices|platform-express|testing)(?:/.*)?)$': `${installed}/$1`,
    // Nest and the library must share these.
    '^(rxjs|reflect-metadata)$': '<rootDir>/node_modules/$1',
    ...config.moduleNameMapper,
  },
  // Nest loads amqplib and class-validator from here.
  modulePaths: ['<rootDir>/node_modules'],
};
