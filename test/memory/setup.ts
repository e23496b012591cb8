import { afterEach } from '@jest/globals';
import { connect } from '../../lib/client/index.js';
import { MemoryBroker } from '../../lib/memory/memory-broker.js';

export const ADDRESS = 'amqp://memory.invalid';

/** Returns a function that starts a broker with a connection and a confirm channel. They end with the test. */
export function useMemory() {
  const brokers = [];
  afterEach(() => Promise.all(brokers.splice(0).map((memory) => memory.close())));
  return async (options) => {
    const memory = new MemoryBroker(options);
    brokers.push(memory);
    const open = async (url = ADDRESS, more = {}) => {
      const connection = await connect(url, { transport: memory.transport, ...more });
      return { connection, channel: await connection.openChannel({ confirm: true }) };
    };
    const bodies = (queue) =>
      memory
        .peek(queue)
        .map(({ body }) => String(body))
        .join('');
    return { memory, open, bodies, ...(await open()) };
  };
}
