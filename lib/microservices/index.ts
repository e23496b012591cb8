export { AmqpClient } from './amqp.client.js';
export { AmqpServer } from './amqp.server.js';
export type { AmqpClientOptions, AmqpServerOptions } from './options.js';
