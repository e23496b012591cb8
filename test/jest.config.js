export default {
  rootDir: '..',
  testMatch: ['<rootDir>/test/**/*.test.ts', '<rootDir>/sample/**/*.test.ts'],
  modulePathIgnorePatterns: ['<rootDir>/dist/'],
  extensionsToTreatAsEsm: ['.ts'],
  transform: { '\\.ts$': '<rootDir>/test/support/jest/transformer.js' },
  moduleNameMapper: {
    '^nestjs-amqp-broker$': '<rootDir>/lib/index.ts',
    '^nestjs-amqp-broker/([a-z]+)$': '<rootDir>/lib/$1/index.ts',
    '^(\\.{1,2}/.*)\\.js$': '$1',
  },
  testEnvironment: '<rootDir>/test/support/jest/environment.js',
  globalSetup: '<rootDir>/test/support/jest/global-setup.js',
  globalTeardown: '<rootDir>/test/support/jest/global-teardown.js',
  testSequencer: '<rootDir>/test/support/jest/sequencer.js',
  reporters: ['default', '<rootDir>/test/support/jest/verdict-reporter.js'],
  testTimeout: 120_000,
  // The suites mostly wait on sockets, so more workers than cores pay off.
  maxWorkers: 4,
  // Each file leaves its modules and an AsyncLocalStorage behind, and they slow every later file of that worker.
  workerIdleMemoryLimit: '400MB',
  // On a busy machine a worker needs more than the usual half second to free its heap.
  workerGracefulExitTimeout: 5000,
};
