import { connect } from '../../lib/client/index.js';
import { MemoryBroker } from '../../lib/memory/memory-broker.js';

const memory = new MemoryBroker();
const connection = await connect('amqp://memory.invalid', { transport: memory.transport });
const channel = await connection.openChannel({ confirm: true });
await channel.declareQueue('q');
await channel.publish('', 'q', 'a', { expiration: 3_600_000 });
if (memory.nextDeadline()) console.log('a deadline is pending');
