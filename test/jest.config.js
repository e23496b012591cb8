export default {
  rootDir: '..',
  testMatch: ['<rootDir>/test/**/*.test.ts', '<rootDir>/sample/**/*.test.ts'],
  modulePathIgnorePatterns: ['<rootDir>/dist/'],
  extensionsToTreatAsEsm: ['.ts'],
  // `isolatedModules` in the tsconfig makes ts-jest transpile without checking types.
  transform: { '\\.ts$': ['ts-jest', { useESM: true, tsconfig: '<rootDir>/test/tsconfig.json' }] },
  moduleNameMapper: {
    '^nestjs-amqp-broker$': '<rootDir>/lib/index.ts',
    '^nestjs-amqp-broker/([a-z]+)$': '<rootDir>/lib/$1/index.ts',
    '^(\\.{1,2}/.*)\\.js$': '$1',
  },
  globalSetup: '<rootDir>/test/support/jest/global-setup.js',
  globalTeardown: '<rootDir>/test/support/jest/global-teardown.js',
  reporters: ['default', '<rootDir>/test/support/jest/verdict-reporter.js'],
  testTimeout: 120_000,
  // The suites mostly wait on sockets, so two workers pay off even on two cores.
  maxWorkers: 2,
  // On a busy machine a worker needs more than the usual half second to free its heap.
  workerGracefulExitTimeout: 5000,
};
