import { connect } from '../../lib/client/index.js';

const connection = await connect(process.env.SERVER_URL!);
await connection.updateSecret('new-s3cret');
const channel = await connection.openChannel({ confirm: true });
channel.on('basic.ack', () => {
  throw new Error('a broken listener');
});
await channel.publish('', 'line\nbreak', 'body', { messageId: 'id-1' });
await connection.close();
