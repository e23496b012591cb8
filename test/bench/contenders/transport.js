// The app of microservices.js, after the change that the guide asks for.
import { rpc as rpcThrough } from './microservices.js';
import { AmqpClient, AmqpServer } from '../../../dist/esm/microservices/index.js';

const OURS = {
  serve: ({ options }) => ({ strategy: new AmqpServer(options) }),
  call: ({ options }) => new AmqpClient(options),
};

export const rpc = (options) => rpcThrough(options, OURS);
