import config from './jest.config.js';

// Workers inherit this. Every suite that needs a server then skips itself.
process.env.TEST_SERVERS = 'none';

export default config;
