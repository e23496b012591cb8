// Runs the suites that depend on Nest on the Nest of another project, whose folder is in NEST_PROJECT.
import { join, resolve } from 'node:path';
import config from '../jest.quick.config.js';

const ROOT = resolve(import.meta.dirname, '../..');
const installed = join(resolve(process.env.NEST_PROJECT), 'node_modules');

export default {
  ...config,
  rootDir: ROOT,
  moduleNameMapper: {
    '^(@nestjs/(?:common|core|microservices|platform-express|testing)(?:/.*)?)$': `${installed}/$1`,
    // Nest and the library must share these.
    '^(rxjs|reflect-metadata)$': '<rootDir>/node_modules/$1',
    ...config.moduleNameMapper,
  },
  // Nest loads amqplib and class-validator from here.
  modulePaths: ['<rootDir>/node_modules'],
};
